"""Sparse matrices whose entries are polynomials in z and 1 / z."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Series:
    """Σ zᵏ terms[k], for square terms of this size."""

    size: int
    terms: dict[int, sp.csr_array]

    @classmethod
    def of(cls, *terms: sp.sparray) -> Series:
        """terms[0] + z terms[1] + …"""
        return cls(terms[0].shape[0], {power: sp.csr_array(term) for power, term in enumerate(terms)})

    @property
    def T(self) -> Series:
        return Series(self.size, {power: sp.csr_array(term.T) for power, term in self.terms.items()})

    def conj(self) -> Series:
        return Series(self.size, {power: term.conj() for power, term in self.terms.items()})

    def term(self, power: int) -> sp.csr_array:
        return self.terms[power] if power in self.terms else sp.csr_array((self.size, self.size))

    def __matmul__(self, other: Series) -> Series:
        products = defaultdict(list)
        for first, left in self.terms.items():
            for second, right in other.terms.items():
                products[first + second].append(left @ right)
        sums = {power: sum(parts[1:], parts[0]) for power, parts in products.items()}
        return Series(self.size, {power: term for power, term in sums.items() if term.nnz})


def monomials(powers: np.ndarray) -> Series:
    """diag(z ** powers)."""
    masks = {int(power): sp.diags_array(1.0 * (powers == power), format="csr") for power in np.unique(powers)}
    return Series(len(powers), masks)
