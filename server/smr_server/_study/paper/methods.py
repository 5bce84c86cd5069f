"""The paragraph of methods. Each sentence is written only if an analysis that was done makes it true."""

from collections.abc import Iterator, Mapping, Sequence

from smr_common import __version__
from smr_common.choices import FamilyName, LinkName, Method
from smr_common.formula.signatures import calls_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Function
from smr_common.runtime.display import counted
from smr_common.study.plan import Evaluation, StudyPlan
from smr_server._kinds.cox.result import CoxFit
from smr_server._kinds.describe.result import Described
from smr_server._kinds.describe.table_one import named_tests
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.margins.result import Standardised
from smr_server._kinds.mixed.result import MixedFit
from smr_server._kinds.negative_binomial.result import NegativeBinomialFit
from smr_server._kinds.noisy_glm.result import NoisyFit
from smr_server._kinds.ordinal.result import OrdinalFit
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._results.model_fit import ModelFit
from smr_server._study.outcome import StudyRecord
from smr_server._study.paper.flow import Answer, Noisy, fit_of
from smr_server._study.paper.wording import all_listed, label_of, name_of, outcome_of

_F, _L = FamilyName, LinkName
_USUAL_NAMES: dict[tuple[str, str], str] = {
    (_F.GAUSSIAN, _L.IDENTITY): "linear regression",
    (_F.BINOMIAL, _L.LOGIT): "logistic regression",
    (_F.POISSON, _L.LOG): "Poisson regression",
    (_F.ORDINAL, _L.LOGIT): "proportional odds regression",
    (_F.MULTINOMIAL, _L.LOGIT): "multinomial logistic regression",
    (_F.COX, _L.LOG): "Cox regression",
}
_FAMILIES: dict[str, str] = {
    _F.GAUSSIAN: "Gaussian",
    _F.POISSON: "Poisson",
    _F.QUASIPOISSON: "quasi-Poisson",
    _F.QUASIBINOMIAL: "quasi-binomial",
    _F.INVERSE_GAUSSIAN: "inverse Gaussian",
    _F.NEGATIVE_BINOMIAL: "negative binomial",
}
_LINKS: dict[str, str] = {_L.CLOGLOG: "complementary log-log", _L.LOGLOG: "log-log"}
_CONTRASTS = "The plan's contrasts of coefficients have Wald intervals and tests, from the model's covariance"


def model_name(family: str, link: str) -> str:
    unusual = f"{_FAMILIES.get(family, family)} regression with the {_LINKS.get(link, link)} link"
    return _USUAL_NAMES.get((family, link), unusual)


def methods(record: StudyRecord, numbers: Mapping[str, int]) -> str:
    """`numbers` has each analysis's table, in their order."""
    plan, results = record.study.plan, {name: record.outcomes[name].result for name in numbers}
    done = {name: result for name, result in results.items() if isinstance(result, Answer)}
    if not done:
        return "No analysis of the plan has a result, so there are no methods to report."
    models = {name: result for name, result in done.items() if isinstance(result, ModelFit)}
    plain = {name: result for name, result in done.items() if isinstance(result, Described | SurvivalCurves)}
    said = [(text, name) for name, own in plain.items() for text in _of_figures(own)]
    said += [(_of_fitted(needs, numbers), name) for name in plain if (needs := plan.analyses[name].needs)]
    details = [(text, name) for name, own in models.items() for text in _of_a_model(plan, name, own, numbers)]
    details += [(_CONTRASTS, name) for name in models if record.contrasts(name).found]
    details += [(_of_an_evaluation(plan, name, own), name) for name, own in done.items() if isinstance(own, Evaluated)]
    details += [(_of_margins(plan, name, own), name) for name, own in done.items() if isinstance(own, Standardised)]
    noise = [(_of_noise(own), name) for name, own in done.items() if isinstance(own, Noisy)]
    sentences = [*_setting(record, [*done.values()]), *_cited(said, numbers), *_models(plan, models, numbers)]
    sentences += [*_cited(details, numbers), *_cited(noise, numbers)]
    if len(noise) < len(done):
        sums = "The other analyses" if noise else "The analyses"
        sentences.append(f"{sums} added no noise, and so carry no guarantee of differential privacy.")
    if lacking := [f"{name} ({own.state})" for name, own in record.outcomes.items() if name not in done]:
        sentences.append(
            f"Of the {len(numbers)} planned analyses, {len(lacking)} gave no result: {all_listed(lacking)}."
        )
    return " ".join(sentences)


def _tables(numbers: Sequence[int]) -> str:
    runs: list[list[int]] = []
    for number in numbers:
        if not runs or runs[-1][-1] != number - 1:
            runs.append([])
        runs[-1].append(number)
    parts = (part for run in runs for part in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run)))
    return f"Table{'s' * (len(numbers) > 1)} {all_listed(parts)}"


def _cited(said: Sequence[tuple[str, str]], numbers: Mapping[str, int]) -> Iterator[str]:
    """`said` pairs sentences with analyses. Say each once, with all the tables that it is true of."""
    tables: dict[str, list[int]] = {}
    for text, name in said:
        tables.setdefault(text, []).append(numbers[name])
    return (f"{text} ({_tables(own)})." for text, own in tables.items())


def _setting(record: StudyRecord, results: Sequence[Answer]) -> Iterator[str]:
    study, software = record.study, f"smr {__version__}"
    sites = counted(len(study.sites), "site")
    if record.is_simulated or record.is_dummy:
        rows = "dummy rows, which describe nobody" if record.is_dummy else "the analyst's own files"
        yield f"The plan was run with {software} in a simulation of {sites}, on {rows}."
    else:
        yield f"Data at {sites} were analysed with {software}, under a plan that each site had approved ({study.code})."
    yield "No record left a site: each sent sums over groups of records, which an aggregator combined."
    pools = {party.name: party.members for result in results for party in result.sites if party.members}
    tasks = (own.task for own in study.plan.analyses.values() if not isinstance(own.task, Evaluation))
    calls = (call for task in tasks for expr in task.expressions() for call in calls_of(expr))
    but = ", which an analysis by site splits up again" * any(call.function is Function.SITE for call in calls)
    for members in pools.values():
        who = "The sites" if len(members) == len(study.sites) else f"The sites {all_listed(members)}"
        yield f"{who} answered as one pool, by secure summation, so the aggregator received only their totals{but}."
    if study.plan.unit:
        yield f"To control disclosure, the rows that share a value of {study.plan.unit} counted as one person."


def _of_figures(result: Described | SurvivalCurves) -> Iterator[str]:
    if isinstance(result, Described):
        yield "Variables were summarised over the rows that have them, as counts or as means and quartiles"
        if result.weights:
            yield f"Means and shares were weighted by {result.weights}, and such a table has no quartiles"
        if any(column.joined is not None for column in result.columns):
            yield "Levels with too few people were joined to another"
        if result.columns[0].smd is not None:
            yield "Groups were compared by standardised mean differences"
        if tests := named_tests(result):
            yield f"Differences between groups were tested by {tests}, with no adjustment for multiplicity"
        if not isinstance(result, Noisy):
            yield (
                "Means and standard deviations were rounded before they were sent, quantiles were estimated from "
                "counts in bins, and any figure that rested on too few people was withheld"
            )
    else:
        level = f"{100 * result.level:g}%"
        method = f"Survival was estimated by the Kaplan-Meier method, with {level} Greenwood"
        if result.has_causes:
            method = f"Cumulative incidence was estimated by the Aalen-Johansen method, with {level}"
        yield (
            f"{method} intervals on the log scale; each time was first replaced by one that several people share, so "
            "the curves are approximate, and the intervals were widened by an estimate of that blur"
        )
        if exact := result.stratified_log_rank_test:
            yield f"Curves were compared by a log-rank test on the true times, stratified by {_strata(exact.strata)}"
        elif result.log_rank_test:
            yield "Curves were compared by a log-rank test on the blurred times"


def _of_fitted(needs: Sequence[str], numbers: Mapping[str, int]) -> str:
    return f"Fitted values from {_tables(sorted(numbers[need] for need in needs))} were taken as known"


def _of_an_evaluation(plan: StudyPlan, name: str, result: Evaluated) -> str:
    task = plan.analyses[name].task
    assert isinstance(task, Evaluation)
    binary = "the area under the ROC curve, the Brier score and calibration"
    measures = binary if result.is_binary else "the root mean squared error and mean residuals"
    own = f"the {'complete ' * bool(fit_of(plan, task.fit).impute)}rows of the fit, with no correction for optimism"
    rows = f"the rows where {result.where}" if task.where else own
    if result.concordance is not None:
        return f"Discrimination was assessed by Harrell's concordance of the pairs within each site, on {rows}"
    effects = ", with random intercepts at zero," * bool(fit_of(plan, task.fit).formula.groups)
    return f"Predictions{effects} were assessed by {measures}, from rounded sums in bins, on {rows}"


def _of_margins(plan: StudyPlan, name: str, result: Standardised) -> str:
    which = f"the {'complete ' * bool(fit_of(plan, plan.analyses[name].needs[0]).impute)}rows"
    rows = f"{which} where {result.where}" if result.where else f"{which} of the fit"
    return (
        f"{result.measure.capitalize()}s were standardised over {rows}, by averaging the model's predictions with each "
        "level in turn; their standard errors are from the model's covariance by the delta method, with the "
        "covariates held fixed" + ", and a ratio's interval and test are those of its logarithm" * bool(result.ratios)
    )


def _strata(names: Sequence[str]) -> str:
    return all_listed("site" if name == "site()" else name for name in names)


def _models(plan: StudyPlan, models: Mapping[str, ModelFit], numbers: Mapping[str, int]) -> Iterator[str]:
    uses: dict[str, dict[str, list[int]]] = {}
    for name, result in models.items():
        outcome = outcome_of(plan, fit_of(plan, name).formula.response)
        uses.setdefault(_model(result), {}).setdefault(outcome, []).append(numbers[name])
    clauses = [
        f"{all_listed(f'{outcome} ({_tables(tables)})' for outcome, tables in outcomes.items())} by {model}"
        for model, outcomes in uses.items()
    ]
    if models:
        yield f"We modelled {'; '.join(clauses[:-1])}{'; and ' * (len(clauses) > 1)}{clauses[-1]}."
    imputed = [bool(result.imputation) for result in models.values()]
    if not all(imputed):
        rows = "used the rows that were complete in its variables"
        yield (
            f"Each model without imputation {rows}."
            if any(imputed)
            else f"Each model {rows}, and no value was imputed."
        )
    plain = [result for result in models.values() if result.penalty is None]
    if levels := " or ".join(dict.fromkeys(f"{100 * result.level:g}%" for result in plain)):
        which = "Coefficients" + " without a penalty" * (len(plain) < len(models))
        yield f"{which} have {levels} Wald intervals and two-sided p-values, with no adjustment for multiplicity."


def _model(result: ModelFit) -> str:
    name = model_name(result.family, result.link)
    if isinstance(result, CoxFit):
        return f"{name}, stratified by {_strata(result.strata)}, with {result.ties.capitalize()}'s method for ties"
    if isinstance(result, MixedFit):
        way = f"adaptive quadrature with {result.quadrature} nodes" if result.quadrature else "Laplace's approximation"
        groups = _strata([effect.group for effect in result.random_effects])
        how = "restricted maximum likelihood (REML)" if result.reml else "maximum likelihood"
        how += f" with {way}" * (result.residual_sd is None)
        return f"{name} with a random intercept for {groups}, fitted by {how}"
    if isinstance(result, NegativeBinomialFit):
        return f"{name}, with theta estimated by maximum likelihood"
    return name + f", with theta fixed at {result.theta or 0:g}" * bool(result.theta)


def _of_a_model(plan: StudyPlan, name: str, result: ModelFit, numbers: Mapping[str, int]) -> Iterator[str]:
    fit, needs = fit_of(plan, name), plan.analyses[name].needs
    sandwich = "Lin and Wei's sandwich" if isinstance(result, CoxFit) else f"the {result.robust} sandwich"
    if fit.cluster:
        yield f"Standard errors were clustered by {label_of(plan, name_of(fit.cluster))}, with {sandwich}"
    elif result.robust:
        yield f"Standard errors were robust, from {sandwich}"
    if result.weights:
        yield f"Rows were weighted by {result.weights}"
    if needs:
        sources = _tables(sorted(numbers[need] for need in needs))
        yield f"Fitted values from {sources} were taken as known, so standard errors ignore their estimation"
    if fit.formula.offsets:
        yield f"The offset was {' + '.join(map(spell, fit.formula.offsets))}"
    if fit.completed:
        yield "Rows had to be complete in further variables that the plan names"
    if fit.impute:
        yield (
            f"Each site imputed its missing covariates {fit.impute} times from its own rows, by chained equations with "
            "the outcome among the predictors, using predictive mean matching for numbers and logistic regressions for "
            "factors; the model was fitted to the average of the sets"
            + ", and the variance between them was added by Rubin's rules"
            * (not fit.penalty)
        )
    if result.penalty is not None:
        chosen = "chosen by BIC among 100 values" if result.penalty_path else f"fixed at {result.penalty:g}"
        yield f"Coefficients of the standardised columns were penalised ({result.penalty_name()}), with lambda {chosen}"
    if fit.baseline:
        yield "Each site estimated its own cumulative baseline hazard, at event times that several people share"
    if result.subgroups:
        yield (
            "Effects in subgroups are from one model for each factor, which adds that factor and its interaction; a "
            "Wald test compared the effects, with no adjustment for multiplicity"
        )
    if result.meta_analysis:
        yield (
            "The model was also fitted at each site or pool alone, and those estimates were combined in a "
            "random-effects meta-analysis, with the variance between them estimated by REML"
        )
    if isinstance(result, CoxFit) and result.proportional_hazards:
        yield "Proportional hazards were checked by score tests, on each site's own Kaplan-Meier scale of time"
    if isinstance(result, OrdinalFit) and result.proportional_odds:
        yield "Equal slopes at all thresholds were checked by score tests"
    if isinstance(result, NoisyFit):
        yield "Each row's contribution was bounded; standard errors include the noise, but no bias from that clipping"
    elif result.method != Method.SMR_EXACT:
        yield f"Estimates are from the approximate method {result.method}, and may differ from those of the pooled rows"
    elif not result.converged:
        yield "The fit was stopped before it had converged"


def _of_noise(result: Noisy) -> str:
    pool = f", provided that at most {counted(result.colluders or 0, 'member')} of a pool colluded"
    return (
        "Noise was added, so that what each site sent for one such analysis was differentially private with epsilon "
        f"{result.epsilon:g} and delta {result.delta:g}{pool * (result.colluders is not None)}"
    )
