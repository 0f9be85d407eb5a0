"""The part of a prior that some linear functionals of the field observe."""

from collections.abc import Callable, Iterator

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.parallel import Team, memory

CHUNK = 8
"""Vectors are stored this many to an array, so that the basis grows without being copied."""

DEPENDENT = 1e-24
"""A functional with at most this fraction of its variance outside the basis is not added."""

NULL = 1e-14
"""A variance below this fraction of the prior's largest is treated as round-off."""

Map = Callable[[Floats], Floats]
"""A matrix's action on vectors, (some, local unknowns). Collective."""


class Basis:
    """Functionals Q with QᵀCQ = I for the prior covariance C, built by Gram–Schmidt.

    With the fields W = C·Q, the unknown field is W·ξ + rest. Here ξ is white, and the rest has the
    covariance C − W·Wᵀ and is observed by no functional. Vectors are this rank's parts, and every
    method is collective unless it says otherwise.

    Attributes:
        rank: The number of functionals.
    """

    def __init__(self, team: Team, length: int, covariance: Map) -> None:
        self.team, self.length, self.covariance = team, length, covariance
        self.rank = 0
        self._chunks: list[Floats] = []  # each (2, CHUNK, length): functionals and fields
        self._largest = 0.0  # the largest Rayleigh quotient of C so far
        self._gram = np.zeros((0, 0))

    def add(self, functional: Floats) -> Floats:
        """Extend the basis to span `functional`, and return its coordinates, (rank,)."""
        coordinates, rest = np.zeros(self.rank), functional.copy()
        for _ in range(2):  # the second pass removes the round-off of the first
            coordinates += (step := self.coordinates(rest))
            for part, chunk in self._parts():
                rest -= step[part] @ chunk[0]
        field = self.covariance(rest[None])[0]
        products = rest * field
        variance, gross, square = self.team.sum(
            np.array([products.sum(), np.abs(products).sum(), rest @ rest])
        )
        self._largest = max(self._largest, variance / square if square else 0.0)
        if variance < -1e-6 * self._largest * square:
            raise InputError("the prior gives some field a negative variance: it is no covariance")
        null = variance <= NULL * self._largest * square and variance < 0.9 * gross
        if null or variance <= DEPENDENT * (coordinates @ coordinates):
            return coordinates
        if self.rank == CHUNK * len(self._chunks):
            memory.require(self.team, 16.0 * CHUNK * self.length, "compressing the operator")
            self._chunks.append(np.empty((2, CHUNK, self.length)))
        deviation = np.sqrt(variance)
        self._chunks[-1][:, self.rank % CHUNK] = rest / deviation, field / deviation
        self.rank += 1
        return np.append(coordinates, deviation)

    def truncate(self, rank: int) -> None:
        """Keep only the first `rank` functionals."""
        self.rank, self._gram = rank, self._gram[:rank, :rank]
        del self._chunks[-(-rank // CHUNK) :]

    def functional(self, number: int) -> Floats:
        """Return one column of Q."""
        return np.asarray(self._chunks[number // CHUNK][0, number % CHUNK])

    def field(self, number: int) -> Floats:
        """Return one column of W."""
        return np.asarray(self._chunks[number // CHUNK][1, number % CHUNK])

    def coordinates(self, functional: Floats) -> Floats:
        """Return Wᵀ·`functional`, (rank,)."""
        parts = [chunk[1] @ functional for _, chunk in self._parts()]
        return np.asarray(self.team.sum(np.concatenate([np.zeros(0), *parts])))

    def fields(self, coordinates: Floats) -> Floats:
        """Return W·ξ for `coordinates`, (some, rank), as (some, local unknowns). Not collective."""
        total = np.zeros((len(coordinates), self.length))
        for part, chunk in self._parts():
            total += coordinates[:, part] @ chunk[1]
        return total

    def variance(self, root: Floats) -> Floats:
        """Return the variance of W·ξ if ξ has the covariance `root`ᵀ·`root`. Not collective."""
        total = np.zeros(self.length)
        for first in range(0, len(root), CHUNK):
            total += np.square(self.fields(root[first : first + CHUNK])).sum(axis=0)
        return total

    def remainder(self, functional: Floats) -> Floats:
        """Return (C − W·Wᵀ)·`functional`."""
        seen = self.fields(self.coordinates(functional)[None])
        return np.asarray((self.covariance(functional[None]) - seen)[0])

    def gram(self, weigh: Map) -> Floats:
        """Return Wᵀ·M·W, (rank, rank). It is extended from call to call, so M must not change."""
        known = len(self._gram)
        self._gram = np.pad(self._gram, (0, self.rank - known))
        for number in range(known, self.rank):
            column = self.coordinates(weigh(self.field(number)[None])[0])
            self._gram[number] = self._gram[:, number] = column
        return self._gram

    def _parts(self) -> Iterator[tuple[slice, Floats]]:
        for first, chunk in zip(range(0, self.rank, CHUNK), self._chunks, strict=False):
            yield slice(first, first + CHUNK), chunk[:, : self.rank - first]


def padded(rows: list[Floats], width: int) -> Floats:
    """Stack coordinate vectors of different lengths, padded with zeros to `width`."""
    table = np.zeros((len(rows), width))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row[:width]
    return table
