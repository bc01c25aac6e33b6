"""The round for a high-dimensional set: tests as matrix games, played by discounted regret matching (Brown & Sandholm).

One player picks a belief and the other a mixture from a shared pool of kept vectors. A step is two float32 products and
needs no step size. It soon settles tests whose proofs have hundreds of terms, where a simplex needs a pivot for each.
Axis letters: G sets (one), L lanes, Q lanes of a chunk, P rows of the pool, W columns.
"""

from typing import NamedTuple

from jaxprune.kernels.ops import Array, Ops
from jaxprune.kernels.prune import admission, marks, proofs
from jaxprune.kernels.prune.state import FREE, PADDING, Prune, Shape, candidates_of, excluded, threshold
from jaxprune.kernels.prune.tolerances import AIMS_ABOVE, AIMS_UP_TO

_STEPS = 8
_MOST_STEPS = 800
_STEPS_OF_AN_LP = 256  # the last few tests get no more than HiGHS would take over them
_SWAPS = 8  # rows of the pool that one round may replace


class Lanes(NamedTuple):
    labels: Array  # [G, L]
    played: Array  # [G, L] steps so far
    state_regrets: Array  # [G, L, W]
    row_regrets: Array  # [G, L, P]
    mean_beliefs: Array  # [G, L, W]
    mean_mixtures: Array  # [G, L, P]
    pool: Array  # [G, P] kept rows, or FREE before the first round
    uses: Array  # [G, P] the weight that recent mixtures gave each


def idle_lanes(ops: Ops, shape: Shape) -> Lanes:
    xp = ops.xp
    games = _fresh(ops, xp.full((shape.sets, shape.lanes), FREE), shape)
    return Lanes._make(
        (*games, xp.full((shape.sets, shape.pool), FREE), xp.zeros((shape.sets, shape.pool), xp.float32))
    )


def one_round(ops: Ops, prune: Prune, lanes: Lanes, shape: Shape) -> tuple[Prune, Lanes]:
    """Refill, play, check the mixtures and the beliefs that look good enough, admit, and leave stuck tests open."""
    xp = ops.xp
    pool, uses = ops.when(lanes.pool.max() == FREE, lambda _: _first_pool(ops, prune, shape), (lanes.pool, lanes.uses))

    def begin(prune: Prune, labels: Array) -> tuple[Prune, tuple]:
        """What earlier tests mixed covers many a later one."""
        usual = proofs.Mixtures(pool[:, None], uses[:, None].astype(xp.float64))
        prune, covered, _ = proofs.check_mixtures(ops, prune, labels, usual)
        return prune.counting(filtered=covered), _fresh(ops, xp.where(covered, FREE, labels), shape)

    prune, games = marks.refilled(ops, prune, lanes[:6], shape.chunk, shape.log, begin)
    labels, rivals = games[0], ops.take(prune.kept.vectors.rows, xp.maximum(pool, 0)).astype(xp.float32)
    by_state = ops.once(rivals.swapaxes(1, 2))

    def play(_: None, live: Array, *game: Array) -> tuple[None, tuple]:
        return None, _play(ops, prune, pool, rivals, by_state, *game)

    unplayed = *games[1:], games[4], games[5], 0.0 * labels, 0.0 * labels
    _, (*played, beliefs, mixtures, margins, gaps) = ops.for_chosen(
        labels != FREE, shape.chunk // 2, play, None, games, unplayed
    )

    def check_mixtures(prune: Prune, live: Array, labels: Array, weights: Array) -> tuple[Prune, tuple]:
        shared = proofs.Mixtures(pool[:, None], weights.astype(xp.float64))
        prune, covered, _ = proofs.check_mixtures(ops, prune, xp.where(live, labels, FREE), shared)
        return prune, (covered,)

    def check_beliefs(prune: Prune, live: Array, labels: Array, weights: Array) -> tuple[Prune, tuple]:
        checked, search = (
            proofs.checked_beliefs(ops, None, weights.astype(xp.float64), shape.width),
            prune.sets.epsilon.max() > 0,
        )
        prune, claims = admission.use_beliefs(ops, prune, xp.where(live, labels, FREE), checked, search=search)
        return prune, (claims.decided, claims.rivals[..., 0])

    running, no = labels != FREE, xp.zeros(labels.shape, bool)
    claims = running & (gaps <= threshold(prune, AIMS_UP_TO))
    prune, (covered,) = ops.for_chosen(claims, shape.chunk, check_mixtures, prune, (labels, mixtures), (no,))
    claims = running & (margins > threshold(prune, AIMS_ABOVE))
    nothing = no, xp.full_like(labels, FREE)
    prune, (kept, best) = ops.for_chosen(claims, shape.chunk // 4, check_beliefs, prune, (labels, beliefs), nothing)

    decided = covered | kept
    stuck = running & ~decided & (played[0] >= xp.minimum(_MOST_STEPS, _STEPS_OF_AN_LP * running.sum()))
    work = xp.maximum(running.sum(), shape.chunk // 2)  # a part of a chunk costs as much as all of it
    prune = marks.left_open(ops, prune, labels, stuck).counting(decided=decided, work=work)
    uses = 0.9 * uses + xp.where(running[..., None], played[4], 0).sum(1)
    lanes = Lanes._make((xp.where(decided | stuck, FREE, labels), *played, pool, uses))
    return prune, _with_rivals(ops, lanes, xp.where(decided, FREE, best))


def _fresh(ops: Ops, labels: Array, shape: Shape) -> tuple[Array, ...]:
    sizes = shape.width, shape.pool, shape.width, shape.pool
    return labels, 0 * labels, *(ops.xp.zeros((*labels.shape, size), ops.xp.float32) for size in sizes)


def _first_pool(ops: Ops, prune: Prune, shape: Shape) -> tuple[Array, Array]:
    """The kept rows that are highest on average."""
    xp, (rows, tiles) = ops.xp, prune.kept.vectors
    averages = rows[:, 0] if tiles is None else tiles[:, 0].ravel()
    averages = xp.where(xp.arange(len(rows)) < prune.sets.kept.count[:, None], averages, PADDING)
    pool = ops.order(-averages)[:, : shape.pool]
    real = ops.pick(averages, pool) > PADDING
    return xp.where(real, pool, FREE), (real & (xp.arange(shape.pool) < shape.pool // 4)).astype(xp.float32)


def _play(
    ops: Ops, prune: Prune, pool: Array, rivals: Array, by_state: Array, labels: Array, *game: Array
) -> tuple[Array, ...]:
    """The game after more steps. Then the better of each player's last and mean strategies, and what they achieve."""
    xp, candidates = ops.xp, candidates_of(ops, prune, labels).astype(ops.xp.float32)
    allowed = ((pool != FREE)[:, None] & (pool[:, None] != excluded(ops, prune, labels)[..., None])).astype(xp.float32)

    def excess_over(mixture: Array) -> Array:
        return candidates - mixture @ rivals

    def leads_at(belief: Array) -> Array:
        return belief @ by_state - (belief * candidates).sum(-1, keepdims=True)

    def regrets(old: Array, strategy: Array, payoffs: Array) -> Array:
        return xp.maximum(old + payoffs - (strategy * payoffs).sum(-1, keepdims=True), 0)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        played, state_regrets, row_regrets, mean_belief, mean_mixture, *_ = state
        age = (played[..., None] + 1).astype(xp.float32)
        memory, share = 1 / (1 + 1 / (age * xp.sqrt(age))), 4 / (age + 3)
        mixture = _strategy(row_regrets + 1e-20 * allowed)
        excess = excess_over(mixture)
        state_regrets = regrets(memory * state_regrets, _strategy(state_regrets + 1e-20), excess)
        belief = _strategy(state_regrets + 1e-20)
        leads = leads_at(belief)
        row_regrets = allowed * regrets(memory * row_regrets, mixture, leads)
        means = mean_belief + share * (belief - mean_belief), mean_mixture + share * (mixture - mean_mixture)
        return played + 1, state_regrets, row_regrets, *means, belief, mixture, leads, excess

    unplayed = *game, 0 * candidates, 0 * allowed, 0 * allowed, 0 * candidates
    *after, belief, mixture, leads, excess = ops.fori_loop(0, _STEPS, step, unplayed)
    belief, lead = _better(ops, belief, after[3], leads + (allowed - 1), leads_at(after[3]) + (allowed - 1))
    mixture, gap = _better(ops, mixture, after[4], excess, excess_over(after[4]))
    return *after, belief, mixture, -lead, gap


def _strategy(regrets: Array) -> Array:
    return regrets / regrets.sum(-1, keepdims=True)


def _better(ops: Ops, first: Array, second: Array, against_first: Array, against_second: Array) -> tuple[Array, Array]:
    """The strategy that leaves the opponent less, and how much that is."""
    one, other = against_first.max(-1), against_second.max(-1)
    return ops.xp.where((one <= other)[..., None], first, second), ops.xp.minimum(one, other)


def _with_rivals(ops: Ops, lanes: Lanes, rivals: Array) -> Lanes:
    """Kept rows [G, L] that beat a belief join the pool, in place of its least used."""
    xp, sets = ops.xp, ops.xp.arange(len(rivals))[:, None]
    earlier = xp.arange(rivals.shape[1]) < xp.arange(rivals.shape[1])[:, None]
    known = (rivals[..., None] == lanes.pool[:, None]).any(-1) | (earlier & (rivals[..., None] == rivals[:, None])).any(
        -1
    )
    new = (rivals != FREE) & ~known

    def swap(lanes: Lanes) -> Lanes:
        sources = ops.order(~new)[:, :_SWAPS]
        slots, enters = ops.order(xp.where(lanes.pool == FREE, -1, lanes.uses))[:, :_SWAPS], ops.pick(new, sources)
        pool = ops.put(
            lanes.pool + 0, (sets, slots), xp.where(enters, ops.pick(rivals, sources), ops.pick(lanes.pool, slots))
        )
        stays = pool == lanes.pool
        uses = xp.where(stays, lanes.uses, lanes.uses.mean(1, keepdims=True))
        return lanes._replace(pool=pool, uses=uses, row_regrets=lanes.row_regrets * stays[:, None])

    return ops.if_needed(new.any(), swap, lanes)
