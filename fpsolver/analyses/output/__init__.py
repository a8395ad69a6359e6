"""The datasets and pictures of the analyses. Importing each module registers its kinds."""

from fpsolver.analyses.output import dynamics, solutions, steady

__all__ = ["dynamics", "solutions", "steady"]
