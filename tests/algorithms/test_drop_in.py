"""Everything in qiskit-algorithms that takes an estimator, and a QNN, gives what it gives bare."""

import inspect
import pkgutil
from importlib import import_module

import numpy as np
import pytest
import qiskit_algorithms as algorithms
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2, real_amplitudes, zz_feature_map
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import gradients
from qiskit_algorithms.optimizers import GradientDescent
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_algorithms.time_evolvers.variational import (
    ImaginaryMcLachlanPrinciple,
    RealMcLachlanPrinciple,
)
from qiskit_machine_learning.neural_networks import EstimatorQNN

from tests.helpers import noisy

HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [1, 0.5, 0.5])
AUXILIARY = [SparsePauliOp("XX"), 0 * HAMILTONIAN, SparsePauliOp("II")]
ANSATZ, START = real_amplitudes(2, reps=1), [0.3, 0.5, 0.7, 0.9]
COMPLEX_ANSATZ = efficient_su2(2, ["rx", "rz"], reps=0)
EVOLUTION = algorithms.TimeEvolutionProblem(HAMILTONIAN, 0.1, aux_operators=AUXILIARY)


def descent():
    """It never branches on a comparison, which rounding error could tip."""
    return GradientDescent(maxiter=2, learning_rate=0.2, perturbation=0.01)


def fidelity():
    return ComputeUncompute(StatevectorSampler(seed=1))


def values_of(pairs):
    return [value for value, _ in pairs]


def vqe(estimator, **options):
    gradient = gradients.ParamShiftEstimatorGradient(estimator)
    solver = algorithms.VQE(
        estimator, ANSATZ, descent(), gradient=gradient, initial_point=START, **options
    )
    result = solver.compute_minimum_eigenvalue(HAMILTONIAN, AUXILIARY)
    return [result.eigenvalue, *result.optimal_point, *values_of(result.aux_operators_evaluated)]


def transpiled_vqe(estimator):
    backend = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=0)
    return vqe(
        estimator, transpiler=generate_preset_pass_manager(1, backend, initial_layout=[2, 1])
    )


def vqd(estimator):
    solver = algorithms.VQD(
        estimator, fidelity(), ANSATZ, descent(), betas=[3], initial_point=START
    )
    return solver.compute_eigenvalues(HAMILTONIAN).eigenvalues


def adapt_vqe(estimator):
    start, pool = (
        ANSATZ.assign_parameters(START),
        [SparsePauliOp(label) for label in ("YI", "YX", "ZZ")],
    )
    solver = algorithms.VQE(estimator, start, descent())
    adapt = algorithms.AdaptVQE(solver, operators=pool, initial_state=start, max_iterations=2)
    return adapt.compute_minimum_eigenvalue(HAMILTONIAN).eigenvalue


def variational(evolver, principle, ansatz, estimator, **options):
    gradient = gradients.LinCombEstimatorGradient(estimator, **options)
    chosen = principle(gradients.LinCombQGT(estimator), gradient)
    result = evolver(ansatz, START, chosen, estimator, num_timesteps=1).evolve(EVOLUTION)
    return [*result.parameter_values[-1], *values_of(result.aux_ops_evaluated)]


def var_qite(estimator):
    return variational(algorithms.VarQITE, ImaginaryMcLachlanPrinciple, ANSATZ, estimator)


def var_qrte(estimator):
    options = {"derivative_type": gradients.DerivativeType.IMAG}
    return variational(
        algorithms.VarQRTE, RealMcLachlanPrinciple, COMPLEX_ANSATZ, estimator, **options
    )


def trotter_qrte(estimator):
    start = ANSATZ.assign_parameters(START)
    problem = algorithms.TimeEvolutionProblem(HAMILTONIAN, 0.4, start, AUXILIARY)
    result = algorithms.TrotterQRTE(estimator=estimator, num_timesteps=2).evolve(problem)
    return [values_of(step) for step in result.observables]


def pvqd(estimator):
    evolver = algorithms.PVQD(
        fidelity(), ANSATZ, np.array(START), estimator, descent(), 1, initial_guess=np.zeros(4)
    )
    problem = algorithms.TimeEvolutionProblem(HAMILTONIAN, 0.1, aux_operators=AUXILIARY[::2])
    return evolver.evolve(problem).aux_ops_evaluated


def gradient_by(kind, **options):
    def slopes(estimator):
        circuit = ANSATZ.copy()
        circuit.crx(2 * ANSATZ.parameters[0], 0, 1)
        job = kind(estimator, **options).run(
            [circuit] * 2, [HAMILTONIAN, AUXILIARY[2]], [START] * 2
        )
        return job.result().gradients

    return slopes


def qgt(estimator):
    return gradients.LinCombQGT(estimator).run([COMPLEX_ANSATZ], [START]).result().qgts


def qfi(estimator):
    return gradients.QFI(gradients.LinCombQGT(estimator)).run([ANSATZ], [START]).result().qfis


def observables(estimator):
    return values_of(algorithms.estimate_observables(estimator, ANSATZ, AUXILIARY, START))


def qnn(estimator):
    features, circuit = zz_feature_map(2, reps=1), QuantumCircuit(2)
    circuit.compose(features, inplace=True)
    circuit.ry(weight := Parameter("w"), 0)
    network = EstimatorQNN(
        circuit=circuit,
        estimator=estimator,
        observables=[HAMILTONIAN, SparsePauliOp("IZ")],
        input_params=features.parameters,
        weight_params=[weight],
        input_gradients=True,
        default_precision=0,
    )
    inputs = [[0.1, 0.2], [0.8, 0.4]]
    outputs = network.forward(inputs, [0.3]), *network.backward(inputs, [0.3])
    return np.concatenate([output.ravel() for output in outputs])


USES = {
    "VQE": vqe,
    "VQE with a transpiler": transpiled_vqe,
    "VQD": vqd,
    "AdaptVQE": adapt_vqe,
    "VarQITE": var_qite,
    "VarQRTE": var_qrte,
    "TrotterQRTE": trotter_qrte,
    "PVQD": pvqd,
    "ParamShiftEstimatorGradient": gradient_by(gradients.ParamShiftEstimatorGradient),
    "LinCombEstimatorGradient": gradient_by(gradients.LinCombEstimatorGradient),
    "FiniteDiffEstimatorGradient": gradient_by(gradients.FiniteDiffEstimatorGradient, epsilon=0.01),
    "SPSAEstimatorGradient": gradient_by(gradients.SPSAEstimatorGradient, epsilon=0.01, seed=1),
    "LinCombQGT": qgt,
    "QFI": qfi,
    "estimate_observables": observables,
    "EstimatorQNN": qnn,
}


@pytest.mark.filterwarnings("ignore:Not mitigated. A PauliEvolutionGate")
@pytest.mark.parametrize("name", USES)
def test_it_gives_what_the_bare_estimator_gives(primitive, name):
    ours, bare = USES[name](primitive(StatevectorEstimator())), USES[name](StatevectorEstimator())
    assert_allclose(ours, bare, atol=1e-7)


def test_every_class_that_takes_an_estimator_is_tried():
    found = pkgutil.walk_packages(algorithms.__path__, "qiskit_algorithms.")
    takers = {
        name
        for module in found
        for name, kind in inspect.getmembers(import_module(module.name), inspect.isclass)
        if "estimator" in inspect.signature(kind.__init__).parameters
        and not inspect.isabstract(kind)
    }
    assert takers - USES.keys() == {"VarQTE"}  # The base of VarQITE and VarQRTE.


def test_imaginary_time_moves_the_parameters_on_a_noisy_device(primitive):
    moved = var_qite(primitive(noisy(), 100_000, seed=0, noise_scale=1))[:4]
    assert_allclose(moved, [0.1976, 0.5622, 0.6861, 0.9475], atol=0.04)
