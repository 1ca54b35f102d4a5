from optax_vr import datasets, linear, losses
from optax_vr._methods.adagrad import armijo_adagrad
from optax_vr._methods.adasvrg import adasvrg
from optax_vr._methods.hybrid import hybrid_adasvrg
from optax_vr._methods.multistage import multistage_adasvrg
from optax_vr._methods.svrg import loopless_svrg, sarah, scale_by_svrg, svrg, svrg_bb
from optax_vr._parts.loop import needs_full_grad
from optax_vr._parts.proximal import ball, box
from optax_vr._solver.result import History, Result, Status, SweepResult
from optax_vr._solver.solve import solve
from optax_vr._solver.sweep import sweep
from optax_vr._methods.auto import auto_svrg
