"""From checked runs to a fit: infer the parameters, and condition on them."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jgp.emulator import gradients
from jgp.emulator.box import widened
from jgp.emulator.defaults import (
    failure_problem,
    require_noise_as_stated,
    require_within,
)
from jgp.emulator.fitted import Fitted, Options, Origin
from jgp.emulator.levels import with_places
from jgp.emulator.points import Inputs
from jgp.emulator.presets import PRESETS, THOROUGH, USUAL_COMPONENTS
from jgp.emulator.selection import NAMES, select_model
from jgp.inference import BySize, Draws, Inference, Vecchia
from jgp.inference.base import Starts
from jgp.inference.diagnostics import FATAL, Status
from jgp.inference.mcmc import ROUND
from jgp.inference.short import MANY_CHAINS, ShortChains
from jgp.model.discrepancy import Discrepancy
from jgp.model.model import Model
from jgp.model.posterior import MOST_ROWS, Posterior
from jgp.model.preparation import prepare, remarks, with_fidelity
from jgp.model.runs import OPEN
from jgp.prediction.building import MOST_EXACT, Parameters, Recalibration, build, with_discrepancy
from jgp.prediction.exact import Exact
from jgp.prediction.local import Local
from jgp.runtime.batching import (
    batch_map,
    batch_size,
    layout,
    member,
    memory_budget,
    stacked,
    within_memory,
)
from jgp.runtime.checks import as_floats, require_finite
from jgp.runtime.compiling import ahead, hot_jit
from jgp.runtime.cores import on_cores
from jgp.runtime.devices import across_devices
from jgp.runtime.errors import FitError, InputError, labelled, warn
from jgp.runtime.loops import progress_bar, showing
from jgp.runtime.names import Names, names_of, values_of
from jgp.runtime.precision import (
    detach,
    differentiated,
    is_traced,
    is_transformed,
    on_host,
)
from jgp.runtime.spreading import THREAD_BYTES

FEWEST_ROWS = 32  # of a model that checks itself: few runs cost little, and each size must compile

Problem = tuple[Posterior, Starts]


def as_noise(noise_variance: object, outputs: Names) -> Float[Array, "..."] | None:
    """The variances as an array. Columns that have the outputs' names go by them."""
    if noise_variance is None:
        return None
    if set(outputs or ()) & set(names_of(noise_variance) or ()):
        noise_variance = values_of(noise_variance, "noise_variance", outputs)
    return as_floats(noise_variance, "noise_variance")


def split_outputs(
    y: Float[Array, "n k"],
    noise: Float[Array, "..."] | None,
    names: Sequence[str],
    allow_failed: bool,
) -> list[tuple[Float[Array, " n"], Array | None]]:
    """Each output with its noise variance."""
    if not allow_failed:
        require_finite(y, "y", names, "For failed runs, give allow_failed=True.")
    if noise is not None and noise.shape in (y.shape, (1, y.shape[1])):
        return list(zip(y.T, (noise + np.zeros(y.shape)).T, strict=True))
    return [(column, noise) for column in y.T]


def posterior_of(origin: Origin, options: Options) -> Posterior:
    require_within(origin.y, options)
    model, slopes = with_fidelity(origin.model, options.kinds), None
    if origin.gradients is not None:
        model, slopes = (
            gradients.with_gradients(model, origin, options),
            gradients.usable(origin, options),
        )
    sizes = thresholds(model, options.inference)
    capacity = max(options.capacity or 0, FEWEST_ROWS * (model.self_check and slopes is None))
    posterior = prepare(
        model,
        origin.x,
        origin.y,
        origin.bounds,
        origin.noise_variance,
        capacity if origin.rows is None else origin.rows,
        options.input_names,
        origin.padding,
        options.kinds,
        options.allow_failed,
        options.stated_limits or OPEN,
        sizes if origin.rows is None else (),
        slopes,
    )
    if slopes is not None:
        gradients.require_smooth(posterior)
    require_noise_as_stated(posterior, options)
    return origin.chosen(posterior)


def thresholds(model: Model, inference: Inference) -> list[int]:
    """The numbers of runs above which the method changes."""
    if isinstance(inference, BySize):
        parts = inference.small, inference.large
        return [inference.limit, *(size for part in parts for size in thresholds(model, part))]
    return [MOST_ROWS] if model.local_above is None else [model.local_above, MOST_EXACT]


def infer(
    origin: Origin,
    options: Options,
    key: PRNGKeyArray,
    starts: ArrayLike | None,
    progress: bool | None,
) -> Fitted:
    """Fit checked runs, with no warning. `reported` gives those."""
    options = _for_derivatives(options)
    with showing(progress):
        origin = _with_gradients_checked(origin, options, key)
        posterior = posterior_of(origin, options)
    _require_affordable(options.inference, posterior)
    fitted = _infer(origin, options, (posterior, _as_starts(starts, posterior)), key, progress)
    return with_failures(widened([fitted])[0], key)


def _with_gradients_checked(origin: Origin, options: Options, key: PRNGKeyArray) -> Origin:
    """Against a fit to the values alone, which under a transformation could tell no one."""
    if origin.gradients is None or is_transformed(origin, key):
        return origin
    posterior_of(origin, options)  # What is refused is refused at once.
    plain = dataclasses.replace(options, allow_failed=True)
    values = dataclasses.replace(origin, gradients=None)
    fitted = _infer(values, plain, (posterior_of(values, plain), None), key, False)
    return dataclasses.replace(
        origin, contradicted=gradients.contradicted(fitted, gradients.usable(origin, options))
    )


def _for_derivatives(options: Options) -> Options:
    """A derivative has far more Monte Carlo error than a value, so the default then runs longer."""
    if not differentiated.get() or options.inference != PRESETS["auto"].inference:
        return options
    components = max(options.components, USUAL_COMPONENTS)
    return dataclasses.replace(options, inference=THOROUGH, components=components)


def with_failures(
    fitted: Fitted, key: PRNGKeyArray, known: dict[bytes, Fitted] | None = None
) -> Fitted:
    """With a fit of where runs fail, if any may have. Outputs that fail together share one."""
    y, known = fitted.y, {} if known is None else known
    if not fitted.options.allow_failed or (not is_traced(y) and np.isfinite(y).all()):
        return fitted
    pattern = str(id(y)).encode() if is_traced(y) else np.isfinite(y).tobytes() + _sites(fitted)
    if pattern not in known:
        known[pattern] = infer(*failure_problem(fitted.origin, fitted.options), key, None, False)
    return dataclasses.replace(fitted, _failures=known[pattern])


def _sites(fitted: Fitted) -> bytes:
    return b"" if is_traced(fitted.x) else np.asarray(fitted.x).tobytes()


def _infer(
    origin: Origin, options: Options, problem: Problem, key: PRNGKeyArray, progress: bool | None
) -> Fitted:
    with showing(progress):
        return within_memory(
            lambda: ahead(lambda: _fit(origin, options, problem, key, progress), options.inference)
        )


def _fit(
    origin: Origin, options: Options, problem: Problem, key: PRNGKeyArray, progress: bool | None
) -> Fitted:
    posterior, starts = with_places(problem[0], key, problem[1], progress)
    inference = gradients.inference_for(options.inference, posterior)
    if not posterior.model.self_check:
        draws = inference.run(posterior, key, starts, progress)
        return assemble(origin.choosing(posterior), options, posterior, draws)
    method = options.components, _stated(options), progress
    best, record = select_model(inference, detach(posterior), key, detach(starts), *method)
    origin = dataclasses.replace(origin.choosing(best.posterior), tried=record, candidates=NAMES)
    if not is_traced(posterior):
        return _fitted(origin, options, best.predictor, best.draws, best.parameters)
    posterior = origin.chosen(posterior).pin(best.posterior.pinned)  # with its derivative
    return assemble(origin, options, posterior, inference._attach(posterior, best.draws))


def infer_several(
    origins: Sequence[Origin],
    options: Sequence[Options],
    key: PRNGKeyArray,
    starts: Sequence[ArrayLike | None],
    progress: bool | None,
    labels: Sequence[str] | None = None,
    known: dict[bytes, Fitted] | None = None,
    quiet: bool = False,
) -> list[Fitted]:
    """Fit several outputs or data sets. Those of one shape and method share a compilation.

    They go to the device a batch at a time, so that a long run can be watched and interrupted.
    If `quiet`, a failure still raises, but nothing warns.
    """
    origins, options, problems = list(origins), list(map(_for_derivatives, options)), []
    labels = labels or [f"Output {one.output_name}: " for one in options]
    alike: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, label in enumerate(labels):
        with showing(progress), labelled(label):
            origins[index] = _with_gradients_checked(origins[index], options[index], key)
            posterior = posterior_of(origins[index], options[index])
            _require_affordable(options[index].inference, posterior)
        problems.append((posterior, _as_starts(starts[index], posterior)))
        alike[_method(options[index]), layout(problems[index])].append(index)

    is_compiled = is_transformed(problems, key)

    def batches(indices: list[int]) -> list[list[int]]:
        """The last is filled up, which spares it a compilation."""
        count, first = len(indices), indices[0]
        each = 2 * lanes(options[first].inference) * problems[first][0].bytes_each
        size = batch_size(-(-count // jax.local_device_count()), each)
        if is_compiled:
            size = count
        elif count > 1 and memory_budget():
            size *= jax.local_device_count()
        return np.pad(indices, (0, -count % size), "edge").reshape(-1, size).tolist()

    def fit_batch(batch: list[int]) -> None:
        if len(batch) == 1:
            own = origins[batch[0]], options[batch[0]], problems[batch[0]]
            fits[batch[0]] = _infer(*own, key, progress and None)
        else:
            together = stacked(on_host([problems[at] for at in batch]))
            memory = None if is_compiled else memory_budget()
            found = on_host(_fit_batch(_method(options[batch[0]]), together, key, memory))
            for place, index in enumerate(batch):
                fits[index] = _restated(member(found, place), origins[index], options[index])
        bar.update(len(set(batch)))

    fits: dict[int, Fitted] = {}
    work = [batch for indices in alike.values() for batch in batches(indices)]
    is_small = max(one.bytes_each for one, _ in problems) <= THREAD_BYTES
    with progress_bar("Fitting", progress, total=len(origins), unit=" fits") as bar:
        on_cores(fit_batch, work, len(work) if is_small and len(work) == len(origins) else 1)
    known = {} if known is None else known
    each = [with_failures(one, key, known) for one in widened([fits[at] for at in sorted(fits)])]
    if quiet:
        return [judged(one, label, ~FATAL) for one, label in zip(each, labels, strict=True)]
    return reported(each, labels)


def _method(options: Options) -> Options:
    """Without the names, which would compile again."""
    return Options(
        None, options.inference, options.components, None, None, None, noise=options.noise
    )


def lanes(inference: Inference) -> int:
    """The most strands of chains, or starts, that an inference runs side by side."""
    inner = [lanes(part) for part in vars(inference).values() if isinstance(part, Inference)]
    if isinstance(inference, ShortChains):
        return inference.chains or MANY_CHAINS
    return max(ROUND * getattr(inference, "chains", 0), getattr(inference, "starts", 1), *inner)


@functools.partial(hot_jit, static=("memory",))
def _fit_batch(method: Options, problems: Problem, key: PRNGKeyArray, memory: int | None) -> Fitted:
    """Their origins hold only what the fits chose, since the runs may differ in number.

    With no `memory`, the devices are left to the caller's own transformation.
    """

    def fit(problem: Problem) -> Fitted:
        blank = Origin(problem[0].model, jnp.zeros((0, 0)), jnp.zeros(0), None, None)
        return _fit(blank, method, problem, key, False)

    if memory is None:
        return batch_map(fit, problems, 8 * member(problems[0], 0).bytes_each)
    return across_devices(fit, problems, memory)


def _restated(fitted: Fitted, origin: Origin, options: Options) -> Fitted:
    chosen = "limits", "noise_weights", "one_level", "tried", "candidates"
    origin = dataclasses.replace(origin, **{name: getattr(fitted.origin, name) for name in chosen})
    return _fitted(origin, options, fitted._predictor, fitted.sampled, fitted._draws)


def _as_starts(starts: ArrayLike | None, posterior: Posterior) -> Starts:
    first = None if starts is None else as_floats(starts, "starts")
    if first is not None and first.shape[1:] != (posterior.size,):
        raise InputError(f"starts has shape {first.shape}, but must be (starts, {posterior.size}).")
    return first


def _require_affordable(inference: Inference, posterior: Posterior) -> None:
    if posterior.runs.other_levels is not None and len(posterior.runs.y) > MOST_EXACT:
        raise InputError(
            f"A fit with a Fidelity takes at most {MOST_EXACT:,} runs. Use fewer cheap ones."
        )
    chosen = inference.choose(posterior) if isinstance(inference, BySize) else inference
    if posterior.prepared is None and not isinstance(chosen, Vecchia):
        raise InputError(
            f"An exact fit takes at most {MOST_ROWS:,} runs, and these would need about "
            f"{posterior.bytes_each / 4e9:,.0f} GB of memory. Use the default preset, or add "
            "inference=jgp.inference.Vecchia()."
        )


def reported(
    fits: list[Fitted], labels: Sequence[str] = ("",), ignored: Status = Status.OK
) -> list[Fitted]:
    """Warn once of what the fits' runs show, and then judge each fit."""
    found = (remarks(one._predictor.runs, one.options.input_names) for one in fits)
    for remark in dict.fromkeys(itertools.chain(*found)):
        warn(remark)
    for one, label in zip(fits, labels, strict=True):
        if contradiction := gradients.contradiction(one):
            warn(label + contradiction)
    return [judged(one, label, ignored) for one, label in zip(fits, labels, strict=True)]


def judged(emulator: Fitted, label: str = "", ignored: Status = Status.OK) -> Fitted:
    """Raise or warn as the diagnostics of a concrete fit advise, but for the `ignored` flags."""
    if not is_traced(emulator.diagnostics):
        if emulator.diagnostics.status & FATAL:
            raise FitError(label + " ".join(emulator.diagnostics.advice()))
        code = emulator.diagnostics.status & ~ignored
        for advice in dataclasses.replace(emulator.diagnostics, code=code).advice():
            warn(label + advice)
    return emulator


def assemble(origin: Origin, options: Options, posterior: Posterior, draws: Draws) -> Fitted:
    """The emulator that predicts from the given draws."""
    given = origin.recalibration or _stated(options)
    return _fitted(origin, options, *build(posterior, draws, options.components, given))


def _stated(options: Options) -> Recalibration:
    return Recalibration(None, None if options.noise is None else not options.noise)


def _fitted(
    origin: Origin, options: Options, predictor: Exact | Local, draws: Draws, parameters: Parameters
) -> Fitted:
    if origin.discrepancy is not None:
        predictor = with_discrepancy(predictor, Discrepancy(*origin.discrepancy))
    origin = dataclasses.replace(origin, recalibration=on_host(Recalibration.of(predictor.mixture)))
    inputs = Inputs.of(predictor.runs.domain, options.input_names, options.time_units, origin.model)
    return Fitted(origin, options, *on_host((draws, parameters)), predictor, inputs)
