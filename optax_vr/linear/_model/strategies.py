"""Chooses the metric and the inner loop of a linear model from what each costs."""

import math
from typing import NamedTuple

from optax_vr.linear._model.hessians import ROWS_PER_COLUMN, Form

WIDEST_HESSIAN = 1024  # its side
CHEAP_PROXIMAL = 256  # parameters, up to which a proximal step in a full metric takes milliseconds
# With any intercept. Below 128 LAPACK keeps to one thread; inner steps are worth a wider one.
HEAD, STEPPED_HEAD = 127, 255
_HESSIAN_WORK = 512  # multiplications in a Hessian per stored entry: the time of a few passes
_MOST_CLASSES = 32  # in a whole Hessian, which goes through all their pairs
_PER_CLASS_ENTRIES = 2**24
_SMALL = 128  # columns that always get a Hessian
_HARD = 100.0  # times n: a condition number at which variance reduction takes many loops
# Condition numbers up to which L-BFGS beats inner steps that are cheap, and ones that are dear.
_MILD, _FAIR = 10.0, 1e3
_DIAGONAL_LOOPS = 60  # after which a costly Hessian has become worth its while
_SINGLE_LOOPS = 200  # after which columns must be too alike for L-BFGS alone


class Facts(NamedTuple):
    n: int  # rows, rounded up
    width: int  # columns, the intercept included
    classes: int  # 1 unless each has its own parameters
    entries: float  # stored for each row
    quadratic: bool
    condition: float = 0.0  # the Hessian's trace over the weakest L2 penalty, at most
    head_share: float = 0.0  # of the columns' mean squares that the heaviest have, if sparse
    tail_condition: float = math.inf  # the most curvature of any other column, over its penalty


class Strategy(NamedTuple):
    batch_size: int
    steps: int
    hessian_rows: int = 0  # 0 for a diagonal metric
    form: Form = Form.SHARED
    head: int = 0  # columns that the Hessian is on, if not all
    follows_columns: bool = False
    proximal: bool = False
    patience: int = 0  # loops after which the fallback takes over, if there is one


def _can_be_whole(facts: Facts) -> bool:
    """Whether the parameters can have one Hessian on them all."""
    return facts.width * facts.classes <= WIDEST_HESSIAN and facts.classes <= _MOST_CLASSES


def _newton(facts: Facts, form: Form) -> Strategy:
    """Classes draw their own rows from those sampled, so there are more to draw from."""
    more = {Form.SHARED: 1, Form.PER_CLASS: 2, Form.WHOLE: facts.classes}[form]
    rows = ROWS_PER_COLUMN * facts.width * more
    # A weak penalty lets a rare column's rows lose their curvature, and a sample then misses them.
    rare = facts.entries < facts.width / 4 and facts.condition > _HARD * facts.n
    follows = rare and rows < facts.n and facts.classes == 1
    return Strategy(1, 1, min(facts.n, rows), form, follows_columns=follows)


def _diagonal(facts: Facts) -> Strategy:
    """A step touches every column, so its rows should have about as many entries."""
    n, wide = facts.n, int(2 * facts.width / (3 * max(facts.entries, 1)))
    # With classes, dense rows make a product of matrices, which takes far less for each entry.
    dense = facts.entries >= facts.width - 1
    usual = max(128 if dense and facts.classes > 1 else 32, math.isqrt(n) // 2)
    batch_size = min(max(usual, wide), max(1, n // 4))
    return Strategy(batch_size, max(16 if wide > usual else 64, n // (8 * batch_size)))


def _wide(facts: Facts, fallback: bool) -> Strategy:
    """Sparse rows can have a Hessian on their heaviest columns."""
    n, plain = facts.n, _diagonal(facts)
    cheap_steps = facts.head_share > 1 / 3 and n // 128 >= plain.batch_size
    if not fallback and facts.tail_condition <= (_MILD if cheap_steps else _FAIR):
        # A step is then a pass, and costs by its entries.
        return Strategy(1, 1, min(n, ROWS_PER_COLUMN * HEAD), head=HEAD, patience=_SINGLE_LOOPS)
    if not cheap_steps:
        return plain
    return Strategy(n // 128, 16, min(n, ROWS_PER_COLUMN * STEPPED_HEAD), head=STEPPED_HEAD)


def smooth(facts: Facts, fallback: bool) -> Strategy:
    """If `fallback`, the first choice has failed, and the second is worth whatever it costs."""
    n, width, classes, entries, *_ = facts
    sampled = min(n, ROWS_PER_COLUMN * width)
    affordable = _HESSIAN_WORK * (4 if facts.quadratic else 1)  # there, one Hessian serves all
    cheap = width <= _SMALL or sampled * width**2 <= affordable * n * entries
    cheap |= fallback or facts.condition > _HARD * n
    if classes > 1 and _can_be_whole(facts):
        return _newton(facts, Form.WHOLE)
    if width > WIDEST_HESSIAN:
        return _wide(facts, fallback) if classes == 1 else _diagonal(facts)
    if not cheap:
        return _diagonal(facts)._replace(patience=_DIAGONAL_LOOPS)
    if classes > 1 and classes * width**2 <= _PER_CLASS_ENTRIES:
        return _newton(facts, Form.PER_CLASS)
    # Inner steps improve on the sampled Hessian only if they see several times its rows.
    stepping = classes > 1 or n >= 32 * sampled
    return Strategy(min(n, 4 * width), 16, sampled) if stepping else _newton(facts, Form.SHARED)


def proximal(facts: Facts, fallback: bool) -> Strategy:
    """With an L1 penalty or bounds, a step needs either the whole Hessian or a diagonal."""
    possible = _can_be_whole(facts)
    if possible and (fallback or facts.width * facts.classes <= CHEAP_PROXIMAL):
        form = Form.WHOLE if facts.classes > 1 else Form.SHARED
        return _newton(facts, form)._replace(proximal=True)
    return _diagonal(facts)._replace(proximal=True, patience=_DIAGONAL_LOOPS if possible else 0)
