"""Models of a recorded stretch of ECG: its beats as splines or Gaussians, and a denoised trace."""

from streamecg.modelling.denoising import denoise
from streamecg.modelling.gaussians import GaussianBeat, fit_gaussians, fit_likeness

__all__ = ["GaussianBeat", "denoise", "fit_gaussians", "fit_likeness"]
