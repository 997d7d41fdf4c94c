"""The schemes, by the name that a sweep gives."""

from rlwsweep.solver.adaptive import Adaptive
from rlwsweep.solver.lcn import LinearCrankNicolson
from rlwsweep.solver.llf import LinearLeapFrog
from rlwsweep.solver.rk import ConservativeRungeKutta
from rlwsweep.solver.scheme import Scheme

SCHEMES: dict[str, type[Scheme]] = {
    "adaptive": Adaptive,
    "lcn": LinearCrankNicolson,
    "llf": LinearLeapFrog,
    "rk": ConservativeRungeKutta,
}
