"""The schemes, by the name that a sweep gives."""

import re

from rlwsweep.solver.adaptive import Adaptive
from rlwsweep.solver.elmp import ExplicitLocalI, ExplicitLocalII
from rlwsweep.solver.ilmp import ImplicitLocalI, ImplicitLocalII
from rlwsweep.solver.lcn import LinearCrankNicolson
from rlwsweep.solver.llf import LinearLeapFrog
from rlwsweep.solver.rk import ConservativeRungeKutta
from rlwsweep.solver.scheme import Scheme

SCHEMES: dict[str, type[Scheme]] = {
    "adaptive": Adaptive,
    "lcn": LinearCrankNicolson,
    "llf": LinearLeapFrog,
    "rk": ConservativeRungeKutta,
    "elmp1": ExplicitLocalI,
    "elmp2": ExplicitLocalII,
    "ilmp1": ImplicitLocalI,
    "ilmp2": ImplicitLocalII,
}
PAPER_NAMES = {scheme.paper_name: name for name, scheme in SCHEMES.items() if scheme.paper_name}


def scheme_name(written: str) -> str:
    """Ours for a name as the paper spells it, in any case and with any dash. Else as written."""
    bare = re.sub(r"[\W_]", "", written).lower()
    for paper_name, name in PAPER_NAMES.items():
        if bare in (name, paper_name.replace("-", "").lower()):
            return name
    return written
