"""The steps of sampling a model: its modes, the collapsed chains and their checks, and NUTS."""

import numpy as np

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import Draws, take
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.base.foreign import PyMCModel
from bayespatial.base.parallel import generator
from bayespatial.base.progress import Progress, is_shown
from bayespatial.equation.report import reported
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import STANDARD, Likelihood, Working
from bayespatial.graph.collapsed import collapsed_model
from bayespatial.graph.explicit import explicit_model
from bayespatial.graph.variables import start
from bayespatial.numerics.optimize import Mode, find_mode, other_peaks
from bayespatial.priors.parameter import Parameter, free_values, whole_values
from bayespatial.samplers import convergence
from bayespatial.samplers.bridge import bridge_evidence
from bayespatial.samplers.density import prior_density
from bayespatial.samplers.independence import Independence
from bayespatial.samplers.local import WALKERS, LocalMoves
from bayespatial.samplers.run import Run
from bayespatial.samplers.stable import StablePrior

MOST_THINNING = 24
EFFECTIVE_SHARE = 0.34  # of the draws; at the default 4,000 that is well over 1,000
_USUAL_EVALUATIONS = 6000  # of the density, in a whole run
_EXPLICIT_NUMBERS = 2_000_000
_FEWEST_MOVED = 400  # fewer draws are not worth the warm-up of local moves
_WORTH_ADAPTING = 0.3  # below this efficiency of the first fitted proposal, local moves are faster
_SHORTEST_WALK = 16
_OFFSETS = np.sinh(np.arange(-60, 61) / 10) / 25  # fine near 0, and out to 8 on either side


class Sampler:
    _can_move = False  # whether local moves may stand in for independence chains

    def __init__(self, spec: Spec, likelihood: Likelihood, seed: int | None) -> None:
        self.spec, self.rng = spec, generator(seed)
        self.progress = Progress("Finding the mode", _USUAL_EVALUATIONS)
        self.likelihood, self.parameters = likelihood, likelihood.parameters
        self.start = {p.name: np.array([start(p)]) for p in self.parameters}
        self._stable = StablePrior(spec) if spec.past else None
        self.start = self._stable.start(self.start) if self._stable else self.start
        self.density = prior_density(self.parameters, self.start).plus(self._log_likelihood)
        standard = self.density.slices.get(STANDARD)
        self.leading = standard.start if standard else self.density.size

    def run(self, method: str, chains: int, draws: int, tune: int, target_accept: float) -> Run:
        """The collapsed sampler first, and NUTS when its checks fail."""
        try:
            modes = self.find_modes()
            run, fault = (None, "") if method == "nuts" else self.collapsed(modes, chains, draws)
            if method == "collapsed" and run is None:
                raise BayespatialError(f'The collapsed sampler failed: {fault}. Use method="nuts".')
            if run is None or (fault and method == "auto"):
                run = self.nuts(modes[0], chains, draws, tune, target_accept)
                run.problems += self.missed_modes(run, modes)
                run.info["fallback"] = fault
            elif fault:
                run.problems.append(f"The collapsed sampler failed its checks: {fault}.")
        finally:
            self.progress.close()
        run.info["modes"] = len(modes)
        if self._stable:
            run.info["log_evidence"] -= self._stable.log_mass
            run.info["log_evidence_se"] = np.hypot(run.info["log_evidence_se"], self._stable.error)
        return run

    def _log_likelihood(self, free: Values) -> Array:
        likelihood, values = self.likelihood, whole_values(self.parameters, free)
        return likelihood.log_density(likelihood.layout.join(values))[:, 0]

    def unconstrain(self, values: Values) -> Array:
        return self.density.unconstrain(free_values(self.parameters, values))

    def constrain(self, points: Array) -> Values:
        return whole_values(self.parameters, self.density.constrain(points))

    def _whole(self, leading: Array) -> Array:
        return np.pad(leading, ((0, 0), (0, self.density.size - self.leading)))

    def _leading_density(self, leading: Array) -> Array:
        """For finding modes. A barrier keeps them off the edge of a dynamic model's region."""
        self.progress(len(leading))
        values = self.density(points := self._whole(leading))
        if self._stable:
            values += np.log(np.fmax(self.spec.stability(self.constrain(points)), 1e-300))
        return values

    def _coordinates(self, parameter: Parameter) -> Array:
        return np.r_[tuple(self.density.slices[n] for n in free_values([parameter], self.start))]

    def _typical_moves(self) -> Array:
        out = np.ones(self.density.size)
        for p in self.parameters:
            if self.density.untransformed.issuperset(free_values([p], self.start)):
                out[self._coordinates(p)] = p.unit * 3
        return out

    def find_modes(self) -> list[Mode]:
        """The highest first."""
        self.progress.stage = "Finding the mode"
        first = self.unconstrain(self.start)[0, : self.leading]
        scales, scanned = self._typical_moves()[: self.leading], []
        for p in (p for p in self.parameters if p.scan):
            scanned += list(self._coordinates(p))
        best = find_mode(self._leading_density, first, scales)
        for _ in range(2):
            if best and self.likelihood.retune(self.constrain(self._whole(best.point[None]))):
                best = find_mode(self._leading_density, best.point, scales)
        if best is None:
            raise BayespatialError(
                "The posterior density cannot be computed. The regressors may fit the response "
                "exactly, or a prior may rule the data out; print the model to see its priors."
            )
        modes = [best]
        for point in self._mirrors(best) + other_peaks(self._leading_density, best, scanned):
            mode = find_mode(self._leading_density, point, scales)
            if mode and not any(known.is_near(mode.point) for known in modes):
                modes.append(mode)
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 15]

    def _mirrors(self, mode: Mode) -> list[Array]:
        """Starts where a second mode is known to hide: rho and lambda swapped, or rho's sign."""
        spec, slices, out = self.spec, self.density.slices, []
        if spec.lag_weights and spec.error_weights:
            rho, lam = slices["rho"], slices["lambda"]
            for pair in ((mode.point[lam][0], mode.point[rho][0]), (1.5, -1.0), (-1.0, 1.5)):
                out.append(mode.point.copy())
                out[-1][rho], out[-1][lam] = pair
        if spec.lag_weights and spec.lag_weights.learned:
            j = slices["rho"].start
            if mode.point[j] ** 2 < 25 * mode.covariance[j, j]:
                out.append(mode.point.copy())
                out[-1][j] *= -1
        return out + self._rival_starts(mode)

    def _rival_starts(self, mode: Mode) -> list[Array]:
        """A prior that is not normal can have modes of its own, or yield to the data far away."""
        out = []
        for p in self.parameters:
            is_coefficient = not p.reported and p.dim is None
            for name, prior in zip(free_values([p], self.start), p.priors):
                if not (is_coefficient or prior._variable is not None):
                    continue
                along = np.r_[self.density.slices[name]]
                starts = np.tile(mode.point, (len(_OFFSETS), 1))
                scale = 10 * p.unit if name in self.density.untransformed else 1.0
                starts[:, along[0]] += _OFFSETS * np.mean(scale)
                values = self._leading_density(starts)
                peaks = (values > np.r_[np.inf, values[:-1]]) & (values > np.r_[values[1:], np.inf])
                likelihood = self._log_likelihood(self.density.constrain(self._whole(starts)))
                peaks[np.argmax(likelihood)] = True
                out += list(starts[peaks & (_OFFSETS != 0)])
        return out

    def working(self, mode: Mode) -> Working:
        return self.likelihood.working(self.constrain(self._whole(mode.point[None])))

    def adapted(self, modes: list[Mode]) -> Independence:
        chains = Independence(self.density, modes, self.density.size, self.rng, self.progress)
        least = _WORTH_ADAPTING if self._can_move and len(modes) == 1 else 0.0
        chains.adapt(multimodal=len(modes) > 1, least=least)
        return chains

    def recovered(self, points: Array, info: State) -> Values:
        return self.likelihood.recover(self.constrain(points), self.rng)

    def _finish(self, points: Array, stats: dict[str, Array], info: State) -> Run:
        self.progress.close()
        return self._checked(
            self.recovered(points.reshape(-1, points.shape[-1]), info), stats, info
        )

    def _checked(self, values: Values, stats: dict[str, Array], info: State) -> Run:
        chains, draws = stats["diverging"].shape
        table = reported(self.spec, values)
        found = convergence.diagnostics(table.to_numpy().reshape(chains, draws, -1), list(table))
        problems = convergence.problems(found, int(stats["diverging"].sum()))
        return Run(Draws(values, chains), stats, info, found, problems)

    def collapsed(self, modes: list[Mode], chains: int, draws: int) -> tuple[Run | None, str]:
        """The best run that was made, and why it cannot be trusted, if it cannot."""
        self._can_move = STANDARD in self.start and chains * draws >= _FEWEST_MOVED
        self.progress.expect("Adapting the proposal", _USUAL_EVALUATIONS // 3 + chains * draws)
        try:
            sampler = self.adapted(modes)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None, "no proposal could be fitted"
        self.progress.stage = "Sampling"
        thin, refits, retries, total = 1, 0, 0, chains * draws
        if self._can_move and sampler.efficiency < _WORTH_ADAPTING:
            return self._moved_locally(sampler, chains, draws)
        while True:
            points, lp, moved = sampler.run(chains, draws, thin)
            heavy, short = sampler.has_heavy_weights(), EFFECTIVE_SHARE * total / sampler.kept_size
            if self._can_move and (heavy or short * thin > 4):
                return self._moved_locally(sampler, chains, draws)
            if (heavy or short * thin > 6) and refits < 2:
                sampler.learn_from_run()
                refits += 1
                continue
            if short > 1 and thin < MOST_THINNING:
                thin = min(int(np.ceil(thin * min(short, 3))), MOST_THINNING)
                continue
            evidence, error = sampler.log_evidence()
            info = {"method": "collapsed", "log_evidence": evidence, "log_evidence_se": error}
            info |= sampler.facts(thin)
            stats = {"lp": lp, "accepted": moved, "diverging": np.zeros_like(moved)}
            run = self._finish(points, stats, info)
            if heavy:
                return run, f"its importance weights have Pareto k = {info['pareto_k']:.2f}"
            # Short chains fail these checks by chance, and NUTS would fail them too.
            weak = run.diagnostics["ess_bulk"].min() < total / 4 or bool(run.problems)
            if weak and total >= 1000 and thin < MOST_THINNING and retries < 2:
                thin, retries = min(2 * thin, MOST_THINNING), retries + 1
                continue
            failed = bool(run.problems) and (total >= 2000 or short > 1)
            return run, "its chains mixed poorly" if failed else ""

    def _moved_locally(self, sampler: Independence, chains: int, draws: int) -> tuple[Run, str]:
        """Each chain is some walkers' draws, end to end."""
        likelihood = self.likelihood

        def density(some: Array) -> Array:
            self.progress(len(some))
            return self.density(some)

        def redrawn(points: Array) -> Array:
            standard = likelihood.redrawn(self.constrain(points), self.rng)
            return np.c_[points[:, : self.leading], standard]

        each = min(-(-WALKERS // chains), max(draws // _SHORTEST_WALK, 1))
        starts = sampler.run(max(chains * each, WALKERS // 2), 1, 4)[0][:, 0]
        self.progress.expect("Sampling", 10 * chains * draws)
        moves = LocalMoves(density, redrawn, starts, self.leading, self.rng)
        *walks, has_mixed = moves.run(-(-draws // each), EFFECTIVE_SHARE, MOST_THINNING)
        points, lp = (
            own[: chains * each].reshape(chains, -1, *own.shape[2:])[:, :draws] for own in walks
        )
        evidence, error = bridge_evidence(density, points, self.rng)
        info = {"method": "collapsed", "log_evidence": evidence, "log_evidence_se": error}
        info |= sampler.facts(moves.thin) | {"local_sweeps": moves.sweeps}
        moved = np.diff(points[..., 0], prepend=np.nan) != 0
        stats = {"lp": lp, "accepted": moved, "diverging": np.zeros_like(moved)}
        run = self._finish(points, stats, info)
        failed = not has_mixed or (bool(run.problems) and lp.size >= 2000)
        return run, "its chains mixed poorly" if failed else ""

    def _suits_explicit_graph(self) -> bool:
        """It has exact gradients, but passes over the rows, as the collapsed one need not."""
        spec = self.spec
        if (
            (spec.lag_weights and spec.lag_weights.learned)
            or spec.design.absorbed
            or spec.main.grouped.any()
        ):
            return False
        return not spec.noise.is_plain or spec.n * spec.design.size <= _EXPLICIT_NUMBERS

    def _coefficient_names(self, model: PyMCModel) -> list[str]:
        """Those that cannot be drawn afresh, given the rest."""
        names = [r.prefix + n for r in self.spec.regressions for n in ("Intercept", "beta", "u")]
        wanted = names if STANDARD in self.start else []
        return [name for name in wanted if name in model.named_vars and name not in self.start]

    def nuts(self, mode: Mode, chains: int, draws: int, tune: int, target_accept: float) -> Run:
        self.progress.close()
        centre = take(self.density.constrain(self._whole(mode.point[None])), 0)
        options = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        seed, names = int(self.rng.integers(2**31)), list(centre)
        if is_explicit := self._suits_explicit_graph():
            model = explicit_model(self.spec, self.working(mode))
            centre.pop(STANDARD, None)
            names = list(centre) + self._coefficient_names(model)
        else:
            model = collapsed_model(self.likelihood)
        groups = compat.nuts(
            model, centre, seed, var_names=names, progressbar=is_shown(), **options
        )
        flat = Draws.of_chains(
            {name: groups["posterior"][name].to_numpy() for name in names}
        ).values
        if is_explicit:
            flat |= self.likelihood.standardised(whole_values(self.parameters, flat))
        points = self.density.unconstrain(flat).reshape(chains, draws, -1)
        stats = compat.sampler_statistics(groups)
        stats["lp"] = self.density(points.reshape(chains * draws, -1)).reshape(chains, draws)
        evidence, error = bridge_evidence(self.density, points, self.rng)
        info = {"method": "nuts", "log_evidence": evidence, "log_evidence_se": error}
        return self._finish(points, stats, info)

    def missed_modes(self, run: Run, modes: list[Mode]) -> list[str]:
        """NUTS chains that all stay in one mode agree with each other, and are wrong."""
        points = self.unconstrain(run.draws.values)[:, : self.leading]
        gaps = [(points - mode.point, np.linalg.inv(mode.covariance)) for mode in modes]
        distances = [np.einsum("ij,ij->i", gap @ precision, gap) for gap, precision in gaps]
        visits = np.bincount(np.argmin(distances, axis=0), minlength=len(modes)) / len(points)
        masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
        if (visits < 0.1 * masses / masses.sum() - 0.001).any():
            return ["The posterior has a second mode, which the chains hardly visited."]
        return []
