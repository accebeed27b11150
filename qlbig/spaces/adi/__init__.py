"""M and N by the factored ADI iteration, for equations on which a projection cannot be trusted.

With Z = (A + p E)⁻¹ U and Y = (Bᵀ + conj(p) Fᵀ)⁻¹ T, a step adds 2 Re(p) Z S Yᵀ to X, and leaves the residual U S Tᵀ
with U − 2 Re(p) E Z for U, and likewise T. Where both spectra lie in p's half-plane, no mode can grow. Every mode is
treated alike however weak it is, and the columns are never mixed, so the units do not matter. The price is a
factorisation at every step.
"""
