"""The linear algebra that placement, inversion and sweep share: whitened Jacobians, their spectra and their rank.

Symbols: N readings and p controls. S = ∂h/∂c is the sensitivity, R is the noise covariance with WᵀW = R⁻¹, and v
are the whitened variables of the prior. A = W S ∂c/∂v is the whitened Jacobian.
"""
