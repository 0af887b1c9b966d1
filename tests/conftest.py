"""Settings for all tests. Compiling takes most of their time, so they share what is compiled.

Nothing here changes the code that XLA generates, and nothing of JAX is patched.
"""

import gc
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # source lines, for XLA's profiler alone
gc.set_threshold(200_000, 20, 100)  # JAX's caches make each full collection slow

# Tests that use the same compiled programs, or the same results, run in one process.
GROUPS = {
    "tests/production/report/": "report",
    "tests/production/commands/test_plan.py": "plans",
    "tests/cli/test_planning.py": "plans",
}
# These start first, so that no core is left alone with a long one at the end.
LONGEST = (
    "tests/cli/test_cache.py",
    "plans",
    "tests/test_docs.py",
    "tests/backend/test_devices.py",
)
# Slow tests that take half a minute or more each, and whose subject a shorter test also touches.
LONG = (
    "test_python_examples_run[docs/researchers.md]",
    "test_python_examples_run[docs/optimize.md]",
    "test_weights_are_recovered_from_controls",
    "test_solving_simulating_and_the_moments_agree",
    "test_four_devices_give_the_same_results_and_lower_for_cuda",
    "test_two_processes_give_the_same_results",
    "test_against_scipy[stiff and badly scaled]",
    "test_against_scipy[masses and springs]",
    "test_second_derivatives[reverse]",
    "test_value_moments_and_paths_agree",
    "test_each_entry_of_the_gradient_matches_an_independent_simulators[the paper's weights]",
    "test_gradients_with_coefficients_that_vary",
    "test_gradients_reach_the_sensor[multiplicative]",
    "test_the_hessian_with_noise_on_the_control",
    "test_second_derivatives_follow_a_free_mode",
    "test_regimes_and_noise_on_the_control_beside_an_angle",
    "test_a_filter_with_noise_on_the_control_beside_an_angle[unseen]",
    "test_a_filter_with_noise_on_the_control_beside_an_angle[seen]",
    "test_paths_that_solve_for_themselves",
    "test_a_rate_a_drift_and_a_cost_that_step_where_the_paths_cross[both]",
    "test_the_mean_agrees_with_the_moments_with_and_without_a_variate[regimes]",
    "test_steps_are_refined_under_jit_and_vmap",
    "test_rare_paths_that_the_pilot_missed_are_not_wrong",
    "test_a_discount_and_noise_on_a_control_that_costs_nothing",
    "test_the_gradient_at_the_fixed_policy_is_that_of_the_optimum",
    "test_a_pendulum_with_no_noise_against_collocation",
    "test_regimes_and_their_file",
    "test_a_policy_is_optimised_within_each_regimes_capacity",
    "test_target_gradients_equal_differences_on_the_same_paths",
    "test_target_is_within_one_percent_of_the_optimum[tandem-0.5-1173]",
    "test_a_service_level_is_met_and_not_overdone",
    "test_the_planners_walk",
    "test_plants_with_every_option_are_tuned_and_compared",
    "test_a_stored_policy_that_no_longer_fits_is_told_so",
    "test_a_tuned_policy_is_no_worse_than_catching_up[short-repairs]",
    "test_a_tuned_policy_is_no_worse_than_catching_up[no-demand]",
    "test_the_gradient_of_a_shift_plan_against_wide_differences",
    "test_every_planned_feature_agrees_with_a_simulator_in_small_steps[hedging-0]",
    "test_every_planned_feature_agrees_with_a_simulator_in_small_steps[hedging-1]",
    "test_means_agree_with_a_simulator_in_small_steps[2]",
)


def pytest_configure(config):
    """Keep JAX's compilation cache in pytest's, for all workers and the programs that they start.

    It finds a program by its whole text and the compiler's settings, so it cannot be out of date.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or not hasattr(config, "cache"):
        return
    settings = {
        "jax_compilation_cache_dir": str(config.cache.mkdir("jax")),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled program is mapped into memory, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def group(item):
        path = item.nodeid.partition("::")[0]
        return next((name for start, name in GROUPS.items() if path.startswith(start)), path)

    items.sort(key=lambda item: group(item) not in LONGEST)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
        if item.name in LONG:
            item.add_marker(pytest.mark.long)
