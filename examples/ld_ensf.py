"""LD-EnSF (ICLR 2026): a spreading plume of unknown speed and source, seen at 6 of 100 points."""

import matplotlib.pyplot as plt
import torch

import firstguess

torch.manual_seed(0)
x, t = torch.linspace(0, 1, 100), torch.linspace(0, 1, 12)[:, None]
parameters, stations = 2 * torch.rand(81, 2) - 1, torch.arange(10, 100, 16)
speed, source, width = *parameters.T[..., None, None], 0.1 * (1 + t).sqrt()
runs = torch.exp(-(((x - 0.2 - 0.1 * source - (0.4 + 0.2 * speed) * t) / width) ** 2) / 2) / width

ldnet = firstguess.train_ldnet(runs[1:], parameters[1:], stations, 0.3, updates=200)
latent = free = ldnet.start(2 * torch.rand(20, 2) - 1)
for step, truth in enumerate(runs[0]):
    y = truth[stations] + 0.3 * torch.randn(6)
    latent, free = ldnet.advance(latent, y), ldnet.advance(free)
    if step in (0, 11):
        analysis, guess = ldnet.mean(latent), ldnet.mean(free)
        lines = plt.plot(x, analysis, "C0", x, truth, "k--", x, guess, "C1", x[stations], y, "ko")

print(f"error {(guess - truth).norm():.3f} if free, and {(analysis - truth).norm():.3f} analysed")
plt.legend(lines, ["analysis", "truth", "no assimilation", "observations"])
plt.gca().set(xlabel="x", title="LD-EnSF: the first step and the last")
plt.savefig("ld_ensf.png")
