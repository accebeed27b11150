"""M and N by low-rank ADI (Penzl, 2000; Benner, Li and Truhar, 2009), real as in Benner, Kürschner and Saak (2013).

With Z = (A + p E)⁻¹ U and Y = (Bᵀ + conj(p) Fᵀ)⁻¹ T, a step adds 2 Re(p) Z S Yᵀ to X, and leaves the residual U S Tᵀ
with U − 2 Re(p) E Z for U, and likewise T. Where both spectra lie in p's half-plane, no mode can grow. Every mode is
treated alike however weak it is, and the columns are never mixed, so the units do not matter.
"""
