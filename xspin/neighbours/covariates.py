"""The covariates of a job, under the name by which this package imports them."""

from xspin.job.covariates import AlignedCovariate, align_covariates

__all__ = ["AlignedCovariate", "align_covariates"]
