"""Training the coupled autoencoder of plain arrays."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from firstguess.config.training import AutoencoderSettings, Stage, TrainSettings
from firstguess.latent.autoencoder import Gaussian
from firstguess.latent.dense import CoupledAutoencoder, Units
from firstguess.training.autoencoder import coupled_loss
from firstguess.training.loop import Optimiser, ProcessGroup, fit
from firstguess.training.plan import generator_for


class _DenseLoss(nn.Module):
    """Each encoder's variance is the same for every state, so a user's encoder need give none."""

    def __init__(self, network: CoupledAutoencoder, states: Tensor, shape: AutoencoderSettings):
        super().__init__()
        self.network, self.units, self.shape = network, Units(states), shape
        self.log_variances = nn.Parameter(2 * network.latent_units.deviation.log().repeat(2, 1) - 6)

    def forward(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        network, (states, seen, noise) = self.network, batch
        means = network.encode(states), network.encode_observations(seen)
        first, second = map(Gaussian, means, self.log_variances[:, None].expand(2, len(seen), -1))

        def decode(latent: Tensor) -> Tensor:
            standard: Tensor = self.units(network.decode(latent))
            return standard

        return coupled_loss((first, second), decode, self.units(states), noise, self.shape)


def fit_coupled(
    network: CoupledAutoencoder,
    states: Tensor,
    seen: Tensor,
    error: Tensor,
    settings: TrainSettings,
    group: ProcessGroup,
) -> None:
    """Of states in the order of time, what is `seen` of them without noise, and its error."""

    def batch(update: int, stage: Stage) -> tuple[Tensor, ...]:
        generator = generator_for(settings.seed, update)
        chosen = torch.randint(len(states), (settings.batch,), generator=generator)
        exact = seen[chosen]
        size = torch.hypot(error, settings.relative_noise * exact)
        noisy = exact + size * torch.randn(exact.shape, generator=generator)
        noise = torch.randn(settings.batch, 2, len(network.variance), generator=generator)
        return tuple(x.to(group.device) for x in (states[chosen], noisy, noise))

    objective = _DenseLoss(network, states, settings.autoencoder).to(group.device)
    list(fit(objective, batch, Optimiser(objective, settings, group), settings, group))
    network.eval().requires_grad_(False)
    latent = torch.cat([network.encode(part.to(group.device)) for part in states.split(256)])
    network.variance.copy_(latent.diff(dim=0).square().mean(0))
