"""Choosing the variant and the replication: the paper's T = Fγ + Lα + Wβ, within the budget.

The counts are for one rank, and include the sums within teams, which the paper's lemmas leave out.
"""

import math
from dataclasses import dataclass

from ooc_precision.runtime.errors import InputError
from ooc_precision.solvers.concord.variants import ITERATIONS, TRIALS

# Round figures for a cluster: seconds for a dense flop of one rank, a message and an 8-byte word.
FLOP, MESSAGE, WORD = 1e-11, 1e-5, 2e-9
_SPARSE_SLOWDOWN = 8
_TILES_IN_TRANSPOSE = 4


@dataclass(frozen=True)
class Sizes:
    ranks: int
    n: int
    p: int
    #: Nonzeros in a row of a step, and trial steps in an iteration: the paper's d and t.
    degree: float
    trials: float = TRIALS


@dataclass(frozen=True)
class Plan:
    variant: str
    data_copies: int
    precision_copies: int

    @property
    def copies(self) -> tuple[int, int]:
        """Of the fixed operand, and of the rotated one."""
        both = (self.data_copies, self.precision_copies)
        return both if self.variant == "cov" else (both[1], both[0])

    def rotation(self, sizes: Sizes) -> tuple[float, float]:
        """Messages and words in one turn of the ring. An entry of Ω takes two words."""
        ranks, (fixed, rotated) = sizes.ranks, self.copies
        shifts = ranks // (fixed * rotated) - 1
        row = 2 * sizes.degree if self.variant == "cov" else sizes.n
        return shifts, shifts * row * sizes.p * rotated / ranks

    def teamwork(self, sizes: Sizes) -> tuple[float, float]:
        """Messages and words to copy a step of Ω (Cov), or to sum a step of Y (Obs)."""
        team, share = self.precision_copies, sizes.p / sizes.ranks
        row = 2 * sizes.degree if self.variant == "cov" else 2 * sizes.n
        scatter = 0 if self.variant == "cov" else team - 1
        return scatter + math.ceil(math.log2(team)), row * share * (team - 1)

    def transpose(self, sizes: Sizes) -> tuple[float, float]:
        """Messages and words: each message carries about half a tile."""
        side = math.gcd(self.copies[0], sizes.ranks // self.copies[0])
        steps = math.ceil(math.log2(sizes.ranks // side**2 * (1 + (side > 1))))
        return steps, (steps + (side > 1)) * sizes.p**2 / sizes.ranks / 2

    def traffic(self, sizes: Sizes) -> tuple[float, float]:
        """Messages and words in one iteration, without the sums of a few numbers."""
        turns = sizes.trials + (self.variant == "obs")
        parts = zip(self.rotation(sizes), self.teamwork(sizes), self.transpose(sizes), strict=True)
        messages, words = (turns * ring + sizes.trials * team + swap for ring, team, swap in parts)
        return messages, words

    def seconds(self, sizes: Sizes) -> float:
        """For one iteration. The flops are those of the paper's Lemma 3.1."""
        n, p, (messages, words) = sizes.n, sizes.p, self.traffic(sizes)
        sparse = _SPARSE_SLOWDOWN * 2 * sizes.degree * p * sizes.trials
        if self.variant == "cov":
            flops = 2 * n * p * p / ITERATIONS + sparse * p
            pooled = p * p * (self.data_copies - 1) / sizes.ranks
            words += (n * p / self.data_copies + pooled) / ITERATIONS
        else:
            flops = 2 * n * p * p + sparse * n
        return FLOP * flops / sizes.ranks + MESSAGE * messages + WORD * words

    def memory(self, sizes: Sizes) -> float:
        """Bytes of the dense arrays, with those that are under way."""
        n, p = sizes.n, sizes.p
        if self.variant == "cov":
            columns = self.data_copies + max(self.data_copies, 2 + _TILES_IN_TRANSPOSE)
            values = p * columns + 3 * n * self.data_copies
        else:
            values = p * _TILES_IN_TRANSPOSE + n * (
                3 * self.data_copies + 4 * self.precision_copies
            )
        return 8 * values * math.ceil(p / sizes.ranks)


def valid_pairs(ranks: int) -> list[tuple[int, int]]:
    """Copies of the data and of Ω whose product divides the number of ranks."""
    divisors = [count for count in range(1, ranks + 1) if ranks % count == 0]
    return [(x, omega) for x in divisors for omega in divisors if ranks % (x * omega) == 0]


def allowed_pairs(ranks: int, data: int | None, precision: int | None) -> list[tuple[int, int]]:
    """The pairs with the given counts. Unless asked to, no rank holds a whole copy of anything."""
    pairs = [
        pair
        for pair in valid_pairs(ranks)
        if all(
            count == given if given else count < max(ranks, 2)
            for count, given in zip(pair, (data, precision), strict=True)
        )
    ]
    if not pairs:
        raise InputError(
            f"replicate_data × replicate_precision must divide the number of ranks, {ranks}; got "
            f"{data or 1} × {precision or 1}. Change them, or leave them out to have them chosen."
        )
    return pairs


def choose(plans: list[Plan], sizes: Sizes, room: float) -> Plan:
    """The fastest plan that fits in `room` bytes, or else the smallest."""
    if fitting := [plan for plan in plans if plan.memory(sizes) <= room]:
        return min(fitting, key=lambda plan: plan.seconds(sizes))
    return min(plans, key=lambda plan: plan.memory(sizes))
