"""Variance-reduced optimizers for JAX that need no step-size tuning."""

from optax_vr import datasets, linear, losses, plots
from optax_vr._nemos import register_with_nemos
from optax_vr._solver.default.auto import auto_svrg
from optax_vr._solver.results.result import Result
from optax_vr._solver.solve import solve
from optax_vr._solver.sweeps.result import SweepResult
from optax_vr._solver.sweeps.sweep import sweep
from optax_vr._src.adasvrg import adasvrg, scale_by_adasvrg
from optax_vr._src.armijo_adagrad import armijo_adagrad
from optax_vr._src.chains.line_search import with_linesearch_support
from optax_vr._src.hybrid import hybrid_adasvrg
from optax_vr._src.mars import scale_by_mars
from optax_vr._src.multistage import multistage_adasvrg
from optax_vr._src.parts.loops import needs_full_grad
from optax_vr._src.protocol import About, Cost
from optax_vr._src.proximal.constraints import ball, box
from optax_vr._src.proximal.groups import group_lasso
from optax_vr._src.proximal.penalties import penalty
from optax_vr._src.runner.status import History, Status
from optax_vr._src.saga import saga
from optax_vr._src.svrg import loopless_svrg, sarah, scale_by_svrg, svrg, svrg_bb
from optax_vr._src.train_step import train_step
from optax_vr._study.compare import compare
from optax_vr._study.comparison import Comparison
from optax_vr._study.growth import record_growth

__version__ = "0.1.0"

__all__ = [
    "About",
    "Comparison",
    "Cost",
    "History",
    "Result",
    "Status",
    "SweepResult",
    "adasvrg",
    "armijo_adagrad",
    "auto_svrg",
    "ball",
    "box",
    "compare",
    "datasets",
    "group_lasso",
    "hybrid_adasvrg",
    "linear",
    "loopless_svrg",
    "losses",
    "multistage_adasvrg",
    "needs_full_grad",
    "penalty",
    "plots",
    "record_growth",
    "register_with_nemos",
    "saga",
    "sarah",
    "scale_by_adasvrg",
    "scale_by_mars",
    "scale_by_svrg",
    "solve",
    "svrg",
    "svrg_bb",
    "sweep",
    "train_step",
    "with_linesearch_support",
]
