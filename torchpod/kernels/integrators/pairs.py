"""The explicit Runge-Kutta pairs, as data that the compiled and the torch integrator both read.

Their dense outputs are torchpod's own, and `scripts/dense_output.py` derives them. The usual one of Dormand and
Prince's pair takes three further stages, and is 5 to 30 times less accurate than the steps. This one takes two, and is
about as accurate as the steps. It is exact to order 6. That of Tsitouras's pair takes none, and is exact to order 4.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.integrate import DOP853

from ..pointers import Floats

MOST_STAGES, MOST_TERMS = 15, 7
# Offsets into `Pair.table`. Its first three entries are counts, and all its rows have the length ROW.
ROW = MOST_STAGES + MOST_TERMS
END, STAGES, TERMS = range(3)
NODES, ERRORS, DENSE, TABLEAU, ADJOINT = (ROW * row for row in (1, 2, 5, 12, 27))


@dataclass(frozen=True, eq=False)
class Pair:
    """The stage `end` is the slope at the step's end. Any after it serve the dense output alone."""

    order: int  # with which the estimated error grows
    end: int
    tableau: Floats
    estimates: Floats  # weights of the error of order 5 and, if there is one, of order 3
    higher_terms: Floats  # of the dense output
    # For y' = λy, the h |λ| up to which a step is exact to `exact`, and up to which it damps nearly as it should.
    exact: float
    followed: float
    damped: float

    def reach(self, rtol: float) -> float:
        """The h |λ| up to which it is exact to about `rtol`."""
        return self.followed * (rtol / self.exact) ** (1 / max(self.order, 6))

    @property
    def nodes(self) -> Floats:
        return self.tableau.sum(axis=1).round(14)

    @property
    def errors(self) -> Floats:
        """The estimates of orders 5 and 3, and the move."""
        rows = np.zeros((3, len(self.tableau)))
        rows[: len(self.estimates), : self.end + 1], rows[2] = self.estimates, self.tableau[self.end]
        return rows

    @property
    def dense(self) -> Floats:
        """y(t + θh) = y + (θ, θ(1 - θ), θ²(1 - θ), ...) @ (h dense @ slopes). The first three are Hermite's cubic."""
        unit, move = np.eye(len(self.tableau)), self.tableau[self.end]
        return np.vstack([move, unit[0] - move, 2 * move - unit[0] - unit[self.end], self.higher_terms])

    @functools.cached_property
    def table(self) -> Floats:
        """For the kernels, which are therefore compiled once for all pairs."""
        table, dense = np.zeros((ADJOINT // ROW + MOST_STAGES, ROW)), self.dense
        table[0, :3] = self.end, len(self.tableau), len(dense)
        parts = self.nodes[None], self.errors, dense, self.tableau, np.vstack([self.tableau, dense]).T
        for offset, part in zip((NODES, ERRORS, DENSE, TABLEAU, ADJOINT), parts, strict=True):
            table[offset // ROW :][: len(part), : part.shape[1]] = part
        return table.ravel()


_WEIGHED = [0, *range(5, MOST_STAGES)]  # the stages that the columns of the next two stand for
# fmt: off
_FURTHER_STAGES = [
    [0.05730910158362419, 3.325834430743545, 1.6054449785342664, -4.498805440980043,
     0.21853747007892538, -0.29506179650248626, -0.015689772070758903, -0.0006409713870782968,
     0.0030720000000059697, 0.0, 0.0],
    [0.05814962710538338, 2.4472895732517657, 1.4209015823141844, -3.547840407785714,
     -0.08891541529564746, 0.20123402805339471, 0.016151190760916676, -0.0059431740758892565,
     0.002638851629366241, 0.14633414404223974, 0.0],
]
_HIGHER_TERMS = [
    [-5.292601247131804, 350.20204322088466, 144.55836726196011, -473.3627982719682,
     10.491907090300057, -10.421080053905813, 0.315144172250917, -0.37176710808691354,
     0.986676740579361, -9.718957114867292, -7.386934690015051],
    [5.18234660751092, -549.1667701531976, -204.8149624956561, 724.8314770708523,
     -27.607482419679698, 21.336551387888584, -12.505461048168018, -2.880436251515353,
     7.82567090572025, 9.53229377493673, 28.26677262130802],
    [10.121454218284045, -1275.5182006438392, -495.68725466128393, 1725.0719468225914,
     -33.52232590894167, 41.80118348202759, 4.480963016409771, 2.2342242362545988,
     -4.455345008126687, 12.489708033615168, 12.983646413008927],
    [-10.754260023926028, 2051.0400670374324, 729.8120294540822, -2724.7066740380187,
     84.66764537477147, -81.6280034442199, 26.300585012379845, 6.201322679419675,
     -13.497168685420432, 21.36748187249978, -88.80302523900075],
]
# Tsitouras, Computers and Mathematics with Applications 62 (2011), 770-775.
_TSITOURAS = [
    [],
    [0.161],
    [-0.008480655492356989, 0.335480655492357],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
    [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383],
    [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
]
_ITS_ERROR = [0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629,
              -0.5823571654525552, 0.45808210592918686, -0.015151515151515152]
_ITS_TERM = [-1.0531512080114658, 0.1016712367868048, 2.4909049311685743, -16.55320109813373,
             47.40003856715363, -34.886796221041784, 2.500533792077979]
# fmt: on

_tableau, _terms = np.zeros((MOST_STAGES, MOST_STAGES)), np.zeros((len(_HIGHER_TERMS), MOST_STAGES))
_tableau[:13, :12], _tableau[13:, _WEIGHED] = np.vstack([DOP853.A, DOP853.B]), _FURTHER_STAGES
_terms[:, _WEIGHED] = _HIGHER_TERMS
DORMAND_PRINCE = Pair(8, 12, _tableau, np.stack([DOP853.E5, DOP853.E3]), _terms, 1e-8, 0.5, 4.0)

_tableau = np.array([np.pad(row, (0, len(_TSITOURAS) - len(row))) for row in _TSITOURAS])
TSITOURAS = Pair(5, 6, _tableau, np.array([_ITS_ERROR]), np.array([_ITS_TERM]), 1e-4, 0.8, 2.5)


def pair_for(rtol: float) -> Pair:
    """The one that follows y' = λy with fewer evaluations. Order 5 does so with half the stages and half the reach."""
    return TSITOURAS if rtol >= TSITOURAS.exact else DORMAND_PRINCE
