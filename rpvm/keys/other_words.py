"""The words of SciPy, lmfit, Dakota, CMA-ES, Optuna, COCO, pyPESTO and NLopt, and ours for them."""

from typing import NamedTuple

from rpvm.keys.tables import (
    CALL,
    PROBLEM,
    READING,
    REQUIREMENT,
    SAMPLE,
    SERIES,
    SOLVER,
    TOP,
    VARIABLE,
    Table,
)


class Hint(NamedTuple):
    table: Table
    example: str
    """A line of TOML for that table, or nothing if rpvm has no such key."""
    words: str
    """These are recognised in any table."""
    local_words: str = ""
    """These have several meanings, so they are recognised only in that table and in a call."""
    note: str = ""

    @property
    def key(self) -> str:
        return self.example.partition(" ")[0].partition(".")[0]


_BUDGETS = "budget maxfev maxfun max_nfev maxfevals max_fun_evals n_trials n_calls n_evals"
_ITERATIONS = "maxiter max_iterations n_iter iterations generations max_gen"
_STARTS = "n_starts multistart multi_start n_restarts"
_WORKERS = "n_jobs n_procs n_workers processes n_threads cores parallel engine pool"
_STORES = "storage checkpoint restart_file write_restart load_if_exists resume"
_PROGRAMS = "analysis_driver analysis_drivers cmd program executable interface"
_TIME_LIMITS = "time_limit max_seconds walltime max_wall_time"
_BOUNDS = "lb ub lower upper lower_bounds upper_bounds low high"
_DATA = "observations measurements measured ydata calibration_data calibration_data_file"
_SIZES = "dim dimension dimensions ndim"

LOCAL_METHODS = (
    *("leastsq", "least_squares", "lm", "trf", "dogbox", "nelder", "nelder-mead", "powell"),
    *("bfgs", "l-bfgs-b", "cg", "tnc", "slsqp", "cobyla", "cobyqa", "trust-constr"),
)

# Of several hints for a word, the first that fits the user's table is given.
HINTS = (
    Hint(CALL, "progress = true", "", "disp verbose verb_disp show_progress_bar"),
    Hint(
        CALL,
        "workers = 4",
        "",
        _WORKERS,
        "A search also needs a batch of that size to keep the workers busy.",
    ),
    Hint(
        CALL,
        "batch = 4",
        "",
        f"workers {_WORKERS}",
        "Each ask() then gives up to that many points.",
    ),
    Hint(CALL, 'journal = "runs/mine"', "", f"{_STORES} cache", "The same call then resumes."),
    Hint(CALL, "observed = [2.1, 1.2, 0.5]", "", f"{_DATA} data y"),
    Hint(CALL, "", "", "options", "Give options as keywords: minimize(fun, x0, **options)."),
    Hint(CALL, "", "", "kwargs kws fcn_kws fcn_args", "Give further arguments as args=(1, 2)."),
    Hint(
        CALL,
        "",
        "",
        f"command {_PROGRAMS}",
        'To run a program, give rpvm.Command("./simulate {x}") in place of the function.',
    ),
    Hint(TOP, "seed = 1", "random_state random_seed rng"),
    Hint(
        TOP,
        "tolerance = 1e-4",
        "",
        "tol precision target",
        "A run succeeds if it ends that close to the minimum.",
    ),
    Hint(TOP, "repeats = 20", f"runs n_runs repetitions replicates replications {_STARTS}"),
    Hint(TOP, 'title = "My study"', "study_name", "name description"),
    Hint(
        TOP,
        "evals_per_variable = 100",
        "budget_multiplier",
        f"max_evals {_BUDGETS}",
        "The budget is this number times the number of variables. For a fixed budget, give "
        "max_evals under [[solvers]].",
    ),
    Hint(
        TOP,
        "",
        f"workers {_WORKERS}",
        note="Choose the workers when you start the study: rpvm run STUDY --workers 4.",
    ),
    Hint(
        TOP,
        "",
        f"{_STORES} out result_folder output_dir",
        note="A study stores its results in the folder given by rpvm run STUDY --out DIR, "
        "and resumes from there.",
    ),
    Hint(PROBLEM, 'objective = "model.py:f"', "fun func fcn function model objective_function"),
    Hint(PROBLEM, 'command = "python3 simulate.py {x}"', _PROGRAMS),
    Hint(
        PROBLEM,
        'templates = { "deck.in" = "deck.template" }',
        "parameters_file input_file deck",
        note="rpvm writes the first file from the second, with the variables' values filled in.",
    ),
    Hint(PROBLEM, 'output = "result.txt"', "results_file output_file"),
    Hint(PROBLEM, "scratch = true", "work_directory workdir"),
    Hint(
        PROBLEM,
        'goal = "max fun"',
        "maximize maximise minimize minimise direction sense",
        note='For a named output, write "max NAME" or "min NAME". The default is "min fun".',
    ),
    Hint(
        PROBLEM,
        "require.stress = { max = 200 }",
        "requirements specs nonlinear_inequality_constraints nonlinear_equality_constraints",
        "limits",
    ),
    Hint(
        PROBLEM,
        "variables.x = { bounds = [0, 9] }",
        "parameters params vars descriptors x_names search_space continuous_design",
    ),
    Hint(
        PROBLEM,
        "bounds = [[0, 9], [-1, 1]]",
        _BOUNDS,
        "min max",
        "Each variable has one pair, with its lower and its upper bound.",
    ),
    Hint(
        PROBLEM,
        "x0 = [1, 0.5]",
        "initial_point initial_guess initial_solution p0 x_guesses startpoint",
        "start init initial guess",
    ),
    Hint(PROBLEM, "args = { scale = 2 }", "kwargs kws fcn_kws fcn_args"),
    Hint(
        PROBLEM,
        'observed.y = { file = "measured.csv" }',
        _DATA,
        note="The model then returns its predictions under that name.",
    ),
    Hint(
        PROBLEM,
        "jac = true",
        "grad gradient fprime Dfun jacobian analytic_gradients",
        note="The function then returns (value, gradient). jac also takes a separate function.",
    ),
    Hint(PROBLEM, "", "hess hessp hessian", note="rpvm uses no second derivatives."),
    Hint(PROBLEM, 'on_error = "skip"', "catch failure_capture ignore_errors"),
    Hint(
        PROBLEM,
        "",
        "nan_policy",
        note="Leave it out. Observations that are NaN are ignored, and a search "
        "avoids the points at which the model returns NaN.",
    ),
    Hint(PROBLEM, "noisy = true", "stochastic noise_handling", "noise"),
    Hint(PROBLEM, "max_concurrent = 4", "evaluation_concurrency licences licenses"),
    Hint(
        PROBLEM,
        "max_time = 3600",
        _TIME_LIMITS,
        "timeout",
        "That limits the seconds of a run, and eval_timeout limits those of one evaluation.",
    ),
    Hint(PROBLEM, "eval_timeout = 60", "", "timeout", "That limits the seconds of one evaluation."),
    Hint(PROBLEM, "f_star = 0", "fopt f_opt f_min optimum best_known"),
    Hint(PROBLEM, "n = [2, 5]", "", _SIZES),
    Hint(
        PROBLEM,
        "",
        "",
        f"n {_SIZES}",
        "The size of a model of your own comes from its bounds, x0 or variables.",
    ),
    Hint(PROBLEM, 'name = "mine"', "", "label id"),
    Hint(SOLVER, "k_max = 100", "", _ITERATIONS, "It counts iterations."),
    Hint(SOLVER, 'perturbation = "cauchy"', "", "distribution law", 'The default is "gaussian".'),
    Hint(
        SOLVER,
        'xi = "sqrt"',
        "",
        "cooling schedule cooling_schedule",
        "It sets how the perturbation shrinks, and also takes a number or a function of k.",
    ),
    Hint(
        SOLVER,
        "max_evals = 1000",
        f"{_BUDGETS} max_function_evaluations evaluations {_ITERATIONS}",
        note="It counts evaluations of the model.",
    ),
    Hint(SOLVER, "f_target = 0.01", "stopval solution_target", "target"),
    Hint(
        SOLVER,
        "f_target = 0.01",
        "xtol ftol gtol xatol fatol tolx tolfun xtol_rel xtol_abs ftol_rel ftol_abs "
        "convergence_tolerance",
        "tol tolerance",
        "That is no convergence tolerance: the run stops when it reaches this value.",
    ),
    Hint(SOLVER, "restarts = 20", "", _STARTS),
    Hint(
        SOLVER,
        "batch = 8",
        "popsize population population_size batch_size",
        note="That is how many points can be evaluated at once.",
    ),
    Hint(
        SAMPLE,
        'design = "lhs"',
        "sample_type",
        "sampler kind type method",
        'The other designs are "sobol", "random", "grid" and "one_at_a_time".',
    ),
    Hint(SOLVER, 'method = "adaptive"', "algorithm optimizer optimiser solver sampler"),
    Hint(SOLVER, 'method = "adaptive"', "", "name", "To rename a solver in a study, give label."),
    Hint(SOLVER, 'label = "mine"', "", "name"),
    Hint(SOLVER, "", "", "options", "Write each option as a key of its own."),
    Hint(
        SAMPLE, "count = 256", "n_samples n_points", f"n size levels samples max_evals {_BUDGETS}"
    ),
    Hint(SAMPLE, 'points = "points.csv"', "list_of_points import_points_file", "file table"),
    Hint(VARIABLE, "bounds = [1, 9]", "", f"{_BOUNDS} min max minimum maximum range limits"),
    Hint(
        VARIABLE,
        "start = 1",
        "value",
        "x0 init initial initial_point initial_value guess default nominal_value",
    ),
    Hint(
        VARIABLE,
        "bounds = [2, 2]",
        "x_fixed_vals x_fixed_indices fixed_variables",
        "vary fixed constant estimate",
        "Equal bounds fix a variable, and all others are varied.",
    ),
    Hint(VARIABLE, "values = [1, 2, 5]", "", "choices categories levels elements options"),
    Hint(VARIABLE, "integer = true", "", "int type dtype integrality discrete"),
    Hint(VARIABLE, 'scale = "log"', "x_scales scale_types", "log log_scale parameter_scale"),
    Hint(VARIABLE, "step = 0.5", "", "brute_step increment"),
    Hint(VARIABLE, "", "", "expr", "Compute a dependent quantity in the model itself."),
    Hint(REQUIREMENT, "min = 1", "", "lower lb lower_bounds low above at_least minimum >= >"),
    Hint(REQUIREMENT, "max = 9", "", "upper ub upper_bounds high below at_most maximum <= <"),
    Hint(REQUIREMENT, "equal = 5", "", "eq equals target targets value = =="),
    Hint(SERIES, "values = [2.1, 1.2, 0.5]", "", "data y ydata value observations"),
    Hint(SERIES, 'against = "time"', "xdata independent_vars", "x t time axis index"),
    Hint(SERIES, "sigma = 0.1", "yerr", "error errors err sd std stderr noise uncertainty"),
    Hint(
        SERIES,
        "sigma = 0.1",
        "weights weight",
        note="sigma is 1/weights, since each residual is divided by it. Give an array or a "
        "column's name for one that differs by row.",
    ),
    Hint(SERIES, 'file = "measured.csv"', "", "path csv table filename"),
    Hint(SERIES, "missing = -999", "", "na_values nodata"),
    Hint(READING, 'after = "cost ="', "", "label text anchor marker"),
    Hint(READING, r"pattern = 'cost = (\S+)'", "", "regex regexp"),
    Hint(READING, "column = 2", "", "col field"),
    Hint(READING, 'file = "result.txt"', "", "files from path filename"),
    Hint(READING, 'take = "last"', "", "occurrence reduce aggregate"),
)

_ERRORS = 'Give minimize uncertainty="linear" or uncertainty="profile", and then use fit.{}.'
FIT_HINTS = {
    **{name: _ERRORS.format(name) for name in ("stderr", "intervals", "cov", "corr", "verdicts")},
    "conf_interval": 'Give minimize uncertainty="profile", and then use fit.intervals.',
    "covar": _ERRORS.format("cov"),
    "fit_report": "Use print(fit).",
    "best_values": "Use fit.params.",
    "best_fit": "Use fit.predicted, which has the predictions of each series by name.",
    "chisqr": "Use fit.chi2.",
    "redchi": "Use fit.reduced_chi2.",
    "ndata": "Use fit.observations.",
    "nfree": "Use fit.dof.",
    **dict.fromkeys(
        ("residual", "residuals"),
        "Use fit.parts: the predictions minus the observations, divided by sigma if you gave it.",
    ),
}
"""For an attribute that the result of a fit lacks."""
