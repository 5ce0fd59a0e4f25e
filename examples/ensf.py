"""The ensemble score filter (Bao, Zhang and Zhang 2024): Lorenz-96, seen through arctan."""

import matplotlib.pyplot as plt
import torch

import firstguess


def forecast(x):
    for _ in range(20):
        x = x + 0.005 * ((x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 8)
    return x


taper = firstguess.Taper(points=range(40), stations=range(40), half_width=5.5, period=40)
methods = {"ensf-published": {}, "ensf": {"localisation": taper, "inflation": 1.05}}
for method, keys in methods.items():
    torch.manual_seed(0)
    truth, members, errors = 3 * torch.randn(1, 40), torch.randn(20, 40), []
    for cycle in range(100):
        truth, members = forecast(truth), forecast(members)
        y = truth[0].atan() + 0.05 * torch.randn(40)
        members = firstguess.update(members, y, torch.atan, 0.05, method, cycle, **keys)
        errors.append((members.mean(0) - truth).square().mean().sqrt())
    plt.semilogy(errors, label=method)
    print(f"{method}: error {errors[0]:.3f} at first, and {errors[-1]:.3f} at last")
plt.gca().set(xlabel="cycle", ylabel="RMSE of the mean", title="Lorenz-96 through arctan")
plt.legend().figure.savefig("ensf.png")
