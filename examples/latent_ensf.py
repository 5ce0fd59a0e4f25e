"""Latent-EnSF (Si and Chen 2025): a pulse that circles a ring, seen at 8 of its 128 points."""

import matplotlib.pyplot as plt
import torch

import firstguess

torch.manual_seed(0)
x, stations = torch.arange(128) * 2 * torch.pi / 128, torch.arange(0, 128, 16)
height, place = 1 + torch.rand(1041, 1), 2 * torch.pi * torch.rand(1041, 1)
truth, first, training = (height * (6 * (x - place).cos() - 6).exp()).split([1, 40, 1000])

network = firstguess.train_autoencoder(training, stations, 0.1, updates=200)
members, free = first, first.mean(0)
for cycle in range(20):
    truth, members, free = truth.roll(3, -1), members.roll(3, -1), free.roll(3, -1)
    y = truth[0, stations] + 0.1 * torch.randn(8)
    members = firstguess.update(members, y, stations, 0.1, "latent-ensf", cycle, network=network)

analysis = members.mean(0)
print(f"error {(free - truth).norm():.3f} if free, and {(analysis - truth).norm():.3f} analysed")
plt.plot(x, members.T, "C0", alpha=0.1)
lines = plt.plot(x, analysis, "C0", x, truth[0], "k--", x, free, "C1", x[stations], y, "ko")
plt.legend(lines, ["analysis", "truth", "no assimilation", "observations"])
plt.gca().set(xlabel="x", title="Latent-EnSF: 40 members after 20 cycles")
plt.savefig("latent_ensf.png")
