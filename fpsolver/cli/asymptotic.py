"""`fpsolver solve --asymptotic`: the instanton with its prefactor, in place of a grid."""

import jax
import numpy as np

from fpsolver.allee.exponent import has_estimate
from fpsolver.allee.population import Population
from fpsolver.cli.report import print_json, print_prose, print_table, rounded
from fpsolver.errors import InputError
from fpsolver.models.base import Model
from fpsolver.paths.prefactor import prefactor


def print_estimate(model: Model, *, json: bool) -> int:
    """Print the asymptotic ln τ and its derivatives. Returns the exit status."""
    if not has_estimate(model):
        raise InputError(
            "--asymptotic is for the Fokker–Planck equation of the Allee model. "
            "Leave it out, or leave out --master and --model."
        )
    estimate = prefactor(model)
    gradient = jax.grad(lambda m: prefactor(m).log_tau)(model).parameters()
    if json:
        print_json(
            {
                "model": type(model).__name__,
                "parameters": model.parameters(),
                "asymptotic": True,
                "log_tau": estimate.log_tau,
                "gradient": gradient,
                "log_C": estimate.log_C,
                "log_C_error": estimate.error,
                "error_parts": estimate.error_parts,
                "converged": bool(estimate.converged),
            }
        )
    else:
        log_tau, error = rounded(estimate.log_tau, np.fmax(estimate.error, 1e-3)), estimate.error
        rows = [["ln τ", log_tau], ["ln C", f"{rounded(estimate.log_C, error)} ± {error:.1e}"]]
        rows += [[f"∂ln τ/∂{name}", f"{float(value):.5g}"] for name, value in gradient.items()]
        header = ["", "Asymptotic" if estimate.converged else "Asymptotic, NOT CONVERGED"]
        print_table(f"{model!r}\nln τ ≈ {log_tau} (asymptotic)", header, rows)
        formula = "N·S̄ + ln C" + (" − ln δ" if isinstance(model, Population) else "")
        print_prose(
            f"\nThis is {formula}, which leaves out terms of order 1/N. No grid was solved."
        )
    return 0 if estimate.converged else 1
