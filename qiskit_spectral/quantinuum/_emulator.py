"""The local emulator, with the noise that pytket's own lacks."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from numbers import Real

import numpy as np
from pecos.error_models.depolarizing_error_model import DepolarizingErrorModel
from pytket_pecos import Emulator

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.execution._job import Job
from qiskit_spectral.quantinuum._compiler import Readout, Run, offline_backend

Sampler = Callable[[Job], list[Readout]]

# PECOS has one random generator for the whole process.
_PECOS = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class ErrorRates:
    """Depolarising gates and symmetric readout errors, for the local emulator.

    Attributes:
        one_qubit: The average infidelity of a one-qubit gate.
        two_qubit: The average infidelity of a two-qubit gate.
        readout: The chance that a qubit is prepared or read wrongly.
    """

    one_qubit: float = 0.0
    two_qubit: float = 0.0
    readout: float = 0.0

    def __post_init__(self) -> None:
        for name, rate in asdict(self).items():
            if not (isinstance(rate, Real) and 0 <= float(rate) <= 0.5):
                raise SpectralError(f"The {name} error rate must lie in [0, 0.5], not {rate!r}.")


#: H1-1 as Quantinuum benchmarked it on 10 April 2024, from "Spec sheet parameters.csv" in
#: github.com/CQCL/quantinuum-hardware-specifications. Memory error and crosstalk are left out.
H1_NOISE = ErrorRates(one_qubit=2.1e-5, two_qubit=8.8e-4, readout=2.5e-3)


class LocalEmulator:
    """The PECOS state-vector engine, which is what pytket runs for a name ending in LE."""

    def __init__(self, name: str, noise: ErrorRates | None, rng: np.random.Generator) -> None:
        devices = offline_backend().available_devices(api_handler=offline_backend().api_handler)
        widths = {str(device.device_name): device.n_nodes for device in devices}
        if name not in widths:
            local = sorted(known for known in widths if known.endswith("LE"))
            raise SpectralError(f"There is no local emulator {name!r}. Choose one of {local}.")
        self.max_qubits, self._noise, self._rng = widths[name], noise, rng

    def accept(self, runs: Sequence[Run]) -> Sampler:
        # Drawn now, so that the order in which threads run does not change a seeded result.
        seeds = self._rng.integers(2**31 - 1, size=len(runs)).tolist()

        def sample(job: Job) -> list[Readout]:
            readouts = []
            for run, seed in zip(runs, seeds, strict=True):
                job._check_running()
                with _PECOS:
                    engine = Emulator(
                        run.circuit, error_model=self._error_model(), qsim="state-vector", seed=seed
                    )
                    readouts.append(Readout(engine.run(run.shots).to_readouts(), run.hqc))
            return readouts

        return sample

    def _error_model(self) -> DepolarizingErrorModel | None:
        if (noise := self._noise) is None:
            return None
        return DepolarizingErrorModel(
            {"p1": noise.one_qubit, "p2": noise.two_qubit, "p_meas": noise.readout, "p_init": 0}
        )
