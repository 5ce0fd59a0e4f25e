"""VAE 3D-Var (Melinc and Zaplotnik 2023) with your own networks: a front, seen as exp x."""

import matplotlib.pyplot as plt
import torch
from torch import nn

import firstguess

torch.manual_seed(0)
x, stations = torch.linspace(0, 1, 64), torch.arange(7, 64, 10)
places = torch.cat([torch.tensor([0.56]), 0.48 + 0.04 * torch.randn(20), torch.rand(1000)])
truth, members, training = torch.tanh((x - places[:, None]) / 0.06).split([1, 20, 1000])
mine = nn.Module()
mine.encode = nn.Sequential(nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2))
mine.decode = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 64))


def observe(states):
    return states[:, stations].exp()


network = firstguess.train_autoencoder(training, observe, 0.1, network=mine, updates=300)
y = observe(truth)[0] + 0.1 * torch.randn(6)
after = firstguess.update(members, y, observe, 0.1, "vae-3dvar", network=network)
before, after = members.mean(0), after.mean(0)
print(f"error {(before - truth).norm():.3f} before, and {(after - truth).norm():.3f} after")
plt.plot(x, after, x, before, x, truth[0], "k--", x[stations], y.log(), "ko")
plt.legend(["analysis", "background", "truth", "log observations"]).figure.savefig("vae_3dvar.png")
