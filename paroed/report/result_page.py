"""The sections of a result's report."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.errors import ParoedError
from paroed.models.base import as_model
from paroed.names import name_titles
from paroed.notes import note
from paroed.present import sentences
from paroed.present.records import record_table
from paroed.present.tables import Table, scenario_table, site_table
from paroed.present.text import at_least, cell_text, counted
from paroed.report import budgets as budget_curve
from paroed.report import charts, designs
from paroed.report.canvas import picture
from paroed.report.page import Bar, Section
from paroed.report.uncertainty import deviations, variables_of
from paroed.report.work import solve_work
from paroed.solution import Solution
from paroed.store.site_files import worth_rows

MAX_ROWS = 1000
"""The most rows of a table."""

MAX_OPEN_ROWS = 40
"""A longer table is folded away until it is asked for."""

MAX_RESOLVE_WORK = 1e11
"""A result that took more operations, some ten seconds' worth, is solved again only on request."""

MAX_RESOLVE_SITES = 100_000
"""A result with more sites than this is solved again only on request."""


@dataclass(frozen=True)
class ResultPage:
    """Builds the report's sections for a result that is held by one process.

    `budgets` and `progress` are the arguments of `write_report`.
    """

    result: Solution
    budgets: Sequence[float] | None
    progress: Callable[[str], None]

    def answer(self) -> list[str]:
        """Return the sentences that open the page."""
        headline, share = sentences.headline(self.result), sentences.sure_share(self.result)
        share = sentences.added_share(self.result) or share
        if "%" not in headline and share is not None:
            qualifier = "at least " if share < 1 else ""
            headline = f"{headline[:-1]}: {qualifier}{at_least(share)} of the best."
        return [headline, sentences.verdict(self.result)]

    def sections(self) -> list[Section]:
        """Return the sections that apply to this result."""
        result = self.result
        fitted = {*(result.fit or ())} - {"shrinkage"}
        surveyed = as_model(result.problem.model).survey is not None and not result.scenarios
        parts = {
            "Summary": self._summary,
            "Layout": self._layout,
            "Uncertainty": self._uncertainty if result.design else None,
            "Scenarios": self._scenarios if result.scenarios else None,
            "What each sensor is worth": self._worth if result.worth else None,
            "How many sensors?": self._budgets,
            "Fit to the past": self._fit if fitted and not surveyed else None,
            "Fit to the survey": self._fit if surveyed else None,
            "Sites": self._sites,
            "How the files were read": self._records if result.records else None,
            "Convergence": self._convergence if result.relaxed else None,
        }
        sections = []
        for title, make in parts.items():
            try:
                sections += [] if make is None else [make(title)]
            except ParoedError as error:  # such as a model whose files are gone
                note(f'the report lacks "{title}": {error}')
                sections.append(Section(title, warnings=[f"Not shown: {error}"]))
        return sections

    def _records(self, title: str) -> Section:
        table = record_table(self.result.records)
        folded = "All files" if len(table.rows) > MAX_OPEN_ROWS else ""
        return Section(title, tables=[table], folded=folded)

    def _summary(self, title: str) -> Section:
        result, problem, design = self.result, self.result.problem, self.result.design
        relaxed, approximation = result.relaxed, result.approximation
        measure, judged = problem.criterion_kind.measure, "goal" if problem.goal else "field"
        start = "the existing" if problem.existing_count else "no"
        facts = {
            "Criterion": f"{problem.criterion}: the {measure} of the {judged}",
            "Budget": result.budget,
            "Cost of the layout": design.cost if design and problem.has_costs else None,
            "Existing sensors": problem.existing_count or None,
            f"Objective with {start} sensors": _ten_digits(result.prior_objective),
            "Objective of the layout": design and _ten_digits(design.objective),
            "Bound on any layout": design and _ten_digits(design.bound),
            "Gap of the layout": design and f"{design.gap:.1e}",
            "Objective of the relaxed weights": relaxed and _ten_digits(relaxed.objective),
            "Bound on any weights": relaxed and _ten_digits(result.lower_bound),
            "Gap of the relaxed weights": relaxed and f"{relaxed.gap:.1e}",
            "Rank of the model": approximation.rank,
            "Its relative error": f"{approximation.error:.1e}",
            "Solves of the simulator": approximation.solves,
            "Time to solve": f"{result.seconds.total:.3g} s on {counted(result.ranks, 'rank')}",
        }
        table = Table([], [fact for fact in facts.items() if fact[1] is not None])
        words, warnings = sentences.findings(result), list(dict.fromkeys(result.warnings))
        return Section(title, words, tables=[table], warnings=warnings, folded="All figures")

    def _layout(self, title: str) -> Section:
        view, pictures, words = designs.DesignView.of(self.result), [], ""
        if view.chosen is not None:
            pictures.append(picture(designs.plot_view(view, designs.draw_chosen), view.title))
        if view.relaxed:
            figure = designs.plot_view(view, designs.draw_weights)
            pictures.append(picture(figure, "Relaxed weights"))
            words = "A site's relaxed weight is how much of a sensor it would get if sensors could "
            words += "be split."
        return Section(title, [words], pictures)

    def _uncertainty(self, title: str) -> Section:
        result, problem = self.result, self.result.problem
        words = [
            "The standard deviation of each unknown, in the field's units, before and after the "
            "chosen sensors are read. It does not depend on what they read."
        ]
        if problem.existing_count:
            words.append("Both include the existing sensors.")
        if problem.scenarios and result.scenarios:
            number = sentences.hardest(result)
            problem = problem.under(problem.scenarios[number])
            words.append(f"This is the hardest case: {sentences.scenario_name(result, number)}.")
        pictures = []
        for variable in range(len(variables_of(problem))):
            view = deviations(problem, result.selected, variable, result.type_at)
            groups = (
                [[name] for name in view.fields] if view.last.dimension > 1 else [[*view.fields]]
            )
            if len(view.fields) == 1:
                words.append("With no prior, or an unknown trend, it is infinite before.")
            elif (
                np.ptp(before := next(iter(view.fields.values())).values) <= 1e-9 * before[0]
                and groups[1:]
            ):
                words.append(f"Before, it is {before[0]:.4g} everywhere.")
                del groups[0]
            elif groups[1:] and len({*view.scales([*view.fields])}) > 1:
                words.append("Each map has its own scale.")
            for names in groups:
                pictures.append(picture(view.plot(names), f"{view.label}: {', '.join(names)}"))
        return Section(title, [" ".join(dict.fromkeys(words))], pictures)

    def _scenarios(self, title: str) -> Section:
        aim = {"mean": "mean gain", "worst": "least gain", "efficiency": "least efficiency"}
        words = (
            f"One layout serves all {len(self.result.scenarios or ()):,} scenarios, and was chosen "
            f"for its {aim[self.result.problem.robust]}. A scenario's efficiency is how near it "
            "comes to the best that fractions of sensors could do in that scenario alone."
        )
        table, scenarios = scenario_table(self.result, MAX_ROWS), self.result.scenarios or []
        rows = [
            [*row[:-2], row[-2] and Bar(row[-2], scenarios[row[0]]["efficiency"]), row[-1]]
            for row in table.rows
        ]
        return _with_table(Section(title, [words]), replace(table, rows=rows))

    def _worth(self, title: str) -> Section:
        result, worth = self.result, self.result.worth
        header, rows = worth_rows(result, worth) if worth else ([], [])
        wanted = [*name_titles(result.problem.model.labels)[:1]]
        if result.types:
            wanted.append("type")
        named = [header.index(name) for name in wanted if name in header[4:]]
        known = [value for row in rows for value in row[2:4] if value and math.isfinite(value)]
        top = max(known, default=1.0)

        def table(column: int, name: str, first: list[int]) -> Table:
            shown = [row for row in rows if row[column] is not None]
            cells = [
                [*(row[at] for at in (*first, *named)), Bar(row[column], min(row[column] / top, 1))]
                for row in shown[:MAX_ROWS]
            ]
            names = [*(header[at] for at in (*first, *named)), name]
            return Table(names, cells, len(shown) - len(cells))

        words = (
            "Install them in this order: after any required ones, each adds the most that it can. "
            f"The loss is how far the {result.problem.criterion_kind.measure} rises if "
            "that sensor alone fails. The second table has the best sites for one sensor more."
        )
        tables = [table(2, "loss if removed", [1, 0]), table(3, "gain if added", [0])]
        return _with_table(Section(title, [words]), *(one for one in tables if one.rows))

    def _budgets(self, title: str) -> Section:
        result, problem, budgets = self.result, self.result.problem, self.budgets
        remedy = "Name budgets with --budgets to draw the gain against them."
        long = solve_work(result) > MAX_RESOLVE_WORK or result.status == "interrupted"
        if budgets is None and (long or problem.model.site_count > MAX_RESOLVE_SITES):
            return Section(title, [f"Each point of this curve is another large solve. {remedy}"])
        if budgets is not None and not budgets:
            return Section(title, [f"No other budget was tried. {remedy}"])
        comparisons, remarks = budget_curve.compare_budgets(result, budgets, self.progress)
        for reason in remarks if budgets else ():
            note(reason)
        words = [
            budget_curve.advantage(result, comparisons),
            f"The chart shows the {budget_curve.merit_name(result)}, with the problem solved at "
            "each budget. Where the curve flattens, more sensors add little. The plain layouts "
            "keep to the same constraints"
            + (", each with the one type that suits it best" if problem.types else "")
            + ".",
        ]
        if any(math.isinf(at.even) or math.inf in at.random for at in comparisons):
            words.append("A layout that leaves an unknown undetermined scores ∞, and is not drawn.")
        header = [budget_curve.budget_name(problem), "paroed", "bound"]
        header += ["evenly spaced", "random (median)"] if result.design else ["equal weights"]
        unit, names = budget_curve.merit_unit(result), ("ours", "bound", "even", "median")
        rows = [
            [
                at.budget,
                *(cell_text(getattr(at, name) / unit, 4) for name in names[: len(header) - 1]),
            ]
            for at in comparisons
        ]
        table = Table(header, rows, compact=True)
        chart = picture(budget_curve.plot_budgets(result, comparisons), title)
        return Section(title, words, [chart], [table], warnings=remarks)

    def _fit(self, title: str) -> Section:
        pair = "two stations, about their own means"
        if as_model(self.result.problem.model).survey is not None:
            pair = "two samples, about the trend"
        words = (
            f"The semivariance is half the mean squared difference between {pair}. Where the "
            "curve strays from the dots, doubt the errors above, and try another prior.kernel."
        )
        chart = picture(charts.plot_variogram(self.result), "The fitted and measured variogram")
        return Section(title, [*filter(None, [sentences.fitted(self.result), words])], [chart])

    def _sites(self, title: str) -> Section:
        result, table = self.result, site_table(self.result, MAX_ROWS)
        count = len(table.rows) + table.more
        which = "new" if result.problem.existing_count else "chosen"
        words = f"The {count:,} {which} sites, numbered from 0. selected.csv lists them too."
        if result.design is None:
            words = f"The {count:,} sites with a noticeable weight. weights.npy has all."
        # As text, since six digits would not tell neighbouring map coordinates apart.
        rows = [[*map(_ten_digits, row)] for row in table.rows]
        return _with_table(Section(title, [words]), replace(table, rows=rows))

    def _convergence(self, title: str) -> Section:
        if not any(math.isfinite(gap) for _, gap in self.result.history):
            return Section(title, ["The solver recorded no iteration with a bound."])
        words = "The gap bounds how far the relaxed weights are from the best possible."
        return Section(title, [words], [picture(charts.plot_history(self.result), title)])


def _with_table(section: Section, *tables: Table) -> Section:
    rows = sum(len(table.rows) for table in tables)
    folded = f"Show {rows:,} rows" if rows > MAX_OPEN_ROWS else ""
    return replace(section, tables=tables, folded=folded)


def _ten_digits(value: Any) -> Any:
    return cell_text(value, 10) if isinstance(value, float) else value
