"""The options that the models of series in levels share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torchfactor.core.kernels.backend import use_fused
from torchfactor.core.options import require_choice
from torchfactor.models.common.base import Context, Model
from torchfactor.models.common.inputs import Input, Labels
from torchfactor.models.common.levels.changes import changes
from torchfactor.models.common.levels.fit import LevelsFit
from torchfactor.models.common.panels import Moments, Panels, Sample
from torchfactor.statespace.diffuse.sparse import LIKELIHOODS

L = TypeVar("L", bound=LevelsFit)


@dataclass(frozen=True, kw_only=True)
class LevelsModel(Model[L]):
    """Options of the models that are fitted by maximising the augmented filter's likelihood.

    Attributes:
        likelihood: "profile" maximises over starting values and regression coefficients, and "diffuse"
            integrates them out (Frale 2008, eq. 14 and 15).
        tol: a panel stops when its next step promises less gain in log likelihood than this.
    """

    likelihood: str = "diffuse"
    tol: float = 1e-9

    _stationary: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("likelihood", self.likelihood, LIKELIHOODS)

    @abstractmethod
    def _solve(self, context: Context) -> L:
        """Fit the sample as it was given: the standardised panels are of no use in levels."""

    def _estimate(self, panels: Panels, context: Context) -> L:
        return self._solve(context)

    def _estimate_screened(self, moments: Moments, context: Context) -> L:
        return self._solve(context)

    @property
    def _has_dynamics(self) -> bool:
        return True

    def _reach(self, labels: Labels) -> Sequence[int]:
        return labels.ratios or [1] * len(labels.series[0])

    def _stationary_form(self, given: Input) -> Tensor:
        return changes(given.data)

    def _fit_unscreened(self, given: Input, backend: str) -> L:
        """Fit where nothing is searched for, and so a constant series does no harm."""
        self._check(given.labels)
        zeros, nobody = torch.zeros_like(given.data[:, 0]), torch.full_like(given.lengths, -1)
        sample = Sample(given.data.clone(), zeros, zeros + 1, given.lengths, nobody, given.labels)
        fused = use_fused(backend, given.data.device)
        with torch.no_grad():
            fits = self._solve(Context(self, sample, fused, None, given.carried))
        return self._delivered(fits, given.batched)
