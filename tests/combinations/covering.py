"""Cases, each with one feature of every axis, that together hold every pair of features."""

import math
import random
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

from tests.combinations.features import (
    AXES,
    FEATURES,
    IMPOSSIBLE,
    OUT_OF_REACH,
    REFUSALS,
    TOO_HEAVY,
)

# The product of a case's costs stays within this, which admits any two features.
BUDGET = 36
# Each case is the best of so many.
ATTEMPTS = 4


@dataclass(frozen=True)
class Case:
    """The seed of a problem's numbers, and its features. As text, it reproduces the problem."""

    seed: int
    features: tuple

    @classmethod
    def parse(cls, text):
        """From "7: weak jumps, slew". An axis that is not named has its first, plain feature."""
        seed, _, names = text.partition(":")
        named = [FEATURES[name.strip()] for name in names.split(",") if name.strip()]
        chosen = {axis: features[0] for axis, features in AXES.items()}
        chosen |= {feature.axis: feature for feature in named}
        return cls(int(seed), tuple(chosen.values()))

    @property
    def tags(self):
        return tags_of(self.features)

    @property
    def is_too_heavy(self):
        return any(tags <= self.tags for tags in TOO_HEAVY)

    def __str__(self):
        names = [feature.name for feature in self.features if not feature.is_plain]
        return f"{self.seed}: {', '.join(names)}"


def tags_of(features):
    return frozenset().union(*(feature.tags for feature in features))


def is_possible(features):
    tags = tags_of(features)
    affordable = math.prod(feature.cost for feature in features) <= BUDGET
    return affordable and not any(clash <= tags for clash in IMPOSSIBLE)


def refusals_of(features):
    tags = tags_of(features)
    return {refusal for refusal in REFUSALS if refusal.tags <= tags}


def obstacles_of(features):
    """What may keep a case from some of its steps."""
    return refusals_of(features) | (tags_of(features) & OUT_OF_REACH)


@cache
def groups_of(size):
    """Every possible choice of so many features, with the obstacles that it meets by itself."""
    choices = (group for axes in combinations(AXES.values(), size) for group in product(*axes))
    return {group: obstacles_of(group) for group in choices if is_possible(group)}


def tried_by(features, size):
    """The groups that a case tries. It tries none that a third feature keeps from a step."""
    obstacles = obstacles_of(features)
    return {group for group in combinations(features, size) if groups_of(size)[group] == obstacles}


def covering(seed, size=2, among=None):
    """Cases that try every group of `size` features, or each `among` those given.

    It is greedy, as in Cohen et al.'s AETG: a case grows from one group that is still untried.
    """
    dice = random.Random(seed)
    groups = groups_of(size) if among is None else among
    cases = []
    for tier in sorted({feature.tier for feature in FEATURES.values()}):
        tried = {group for case in cases for group in tried_by(case.features, size)}
        untried = dict.fromkeys(g for g in groups if _tier_of(g) == tier and g not in tried)
        while untried:
            first = dice.choice(list(untried))
            attempts = [_grown(first, untried, dice) for _ in range(ATTEMPTS)]
            features = max(attempts, key=lambda case: len(tried_by(case, size) & untried.keys()))
            for group in tried_by(features, size):
                untried.pop(group, None)
            cases.append(Case(1000 * seed + len(cases), features))
    return cases


def _tier_of(group):
    return max(feature.tier for feature in group)


def _grown(first, untried, dice):
    """A whole case around a group. Where no feature tries anything new, the plainest is taken."""
    tier = _tier_of(first)
    later = [features[0] for features in AXES.values() if features[0].tier > tier]
    chosen = [*first, *later]
    obstacles = obstacles_of(first)
    order = {axis: place for place, axis in enumerate(AXES)}

    def ordered(features):
        return tuple(sorted(features, key=lambda feature: order[feature.axis]))

    def fits(feature):
        grown = [*chosen, feature]
        return feature.tier <= tier and is_possible(grown) and obstacles_of(grown) == obstacles

    def gain(feature):
        groups = (ordered([*others, feature]) for others in combinations(chosen, len(first) - 1))
        return sum(group in untried and obstacles_of(group) == obstacles for group in groups)

    axes = [axis for axis in AXES if axis not in {feature.axis for feature in chosen}]
    for axis in dice.sample(axes, len(axes)):
        fitting = list(filter(fits, AXES[axis]))
        if not fitting:  # Those chosen so far leave only features that would be refused.
            return _grown(first, untried, dice)
        chosen.append(max(fitting, key=gain))
    return ordered(chosen)
