"""The head of a panel: the question, and its steps, and the result that they work on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import qt

from shapecomplex.panels.logic.subjects import SubjectsLogic
from shapecomplex.panels.widgets.parts import Section, Step, fill, quietly, say
from shapecomplex.plugins.registry import methods


class Question(NamedTuple):
    title: str
    sentence: str
    steps: Sequence[type[Step]]
    template_kind: str = ""  # the one that answers it, if it has one to itself
    example: Callable[..., None] = SubjectsLogic.loadExample


class Steps(Section):
    """Neither the question nor the step is stored. The scene tells how far the work has come."""

    def __init__(self, panel: Any, pages: Mapping[type[Step], Step]) -> None:
        super().__init__(panel)
        self._pages, self._questions = pages, panel.questions
        self.question: Question = self._questions[0]
        self.shown: Step | None = None
        self._choices = {q.title: self._choice(q) for q in self._questions if self._questions[1:]}
        if self._choices:
            self.row(*self._choices.values())
        self.sentence = self.text("question", bold=True)
        self.tabs = self.controls["steps"] = qt.QTabBar()
        self.tabs.setToolTip("A step opens once the steps before it are done")
        self.tabs.setUsesScrollButtons(False)
        self.tabs.setElideMode(qt.Qt.ElideNone)
        self.tabs.connect("currentChanged(int)", self._on_tab)
        self.layout.addRow(self.tabs)

    def _choice(self, question: Question) -> Any:
        choice = self.controls[question.title] = qt.QRadioButton(question.title)
        choice.setToolTip(question.sentence)
        choice.connect("clicked()", lambda: self.panel.attempt(lambda: self._ask(question)))
        return choice

    @property
    def listed(self) -> list[Step]:
        return [self._pages[kind] for kind in self.question.steps]

    def _ask(self, question: Question) -> None:
        if not self._suits(question):
            self.logic.setTemplateKind(question.template_kind or next(iter(self.logic.methods)))
        self.question = question
        self.catch_up()
        self._arrive()

    def _on_tab(self, index: int) -> None:
        self._show(self.listed[index])
        self._arrive()

    def _arrive(self) -> None:
        if self.shown and not self.logic.runner.job:
            self.shown.arrive()

    def _suits(self, question: Question) -> bool:
        """Whether the next fit would answer it."""
        return question.template_kind == self._kind_of(self.logic.method.name)

    def answers_the_question(self) -> bool:
        """Whether the selected result does."""
        model = self.panel.presentation.get("model")
        return bool(model) and self.question.template_kind == self._kind_of(model)

    def _kind_of(self, model: str) -> str:
        """Its kind of template, if a question has that to itself."""
        kinds = (question.template_kind for question in self._questions)
        return next((k for k in kinds if k and self.logic.methods[k].name == model), "")

    def forward(self) -> None:
        if self.tabs.isTabEnabled(index := self.tabs.currentIndex + 1):
            self.tabs.setCurrentIndex(index)

    def catch_up(self) -> None:
        """Shows the furthest step of the question that the work has reached."""
        reached = [step for step in self.listed if step.is_reached()]
        self._show((reached or self.listed[:1])[-1])

    def start_over(self) -> None:
        """For another scene. It takes the question whose last step is in the view."""
        suiting = [question for question in self._questions if self._suits(question)]
        done = [q for q in suiting if self._pages[q.steps[-1]].is_in_view()]
        *_, last_but_one, last = self.listed
        if self.question in suiting and last_but_one.is_reached() and not last.is_reached():
            done.append(self.question)  # as when a patient's scene is added to open norms
        self.question = (done or suiting)[0]
        self.catch_up()

    def follow(self, task: str) -> None:
        """Shows what comes of a task that went well, also if the console gave it."""
        for question in filter(self._suits, (self.question, *self._questions)):
            steps = [self._pages[kind] for kind in question.steps if task in kind.follows]
            if steps := [step for step in steps if step.is_open()]:
                self.question = question
                self._show(([step for step in steps if step.is_reached()] or steps[:1])[-1])
                return

    def _show(self, step: Step) -> None:
        self.shown = step
        self.panel.on_step()

    def refresh(self) -> None:
        if not (self.shown and self._suits(self.question)):  # the console may choose the kind
            return self.start_over()
        if not self.shown.is_open():
            return self.catch_up()
        busy, steps = bool(self.logic.runner.job), self.listed
        for title, choice in self._choices.items():
            choice.setChecked(title == self.question.title)
            choice.setEnabled(not busy)
        with quietly(self.tabs):
            if self.changed("question", self.question):
                say(self.sentence, [self.question.sentence])
                while self.tabs.count:
                    self.tabs.removeTab(0)
                for number, step in enumerate(steps, 1):
                    self.tabs.addTab(f"{number} {step.title}")
            for index, step in enumerate(steps):
                self.tabs.setTabEnabled(index, step.is_open())
            self.tabs.setCurrentIndex(steps.index(self.shown))
        for step in sorted(self._pages.values(), key=lambda step: step is self.shown):
            step.box.setVisible(step is self.shown)
            step.box.setEnabled(not busy)


class ChosenResult(Section):
    """Above each step that uses a result: the choice among several, and any caution."""

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        logic = self.logic
        self.results = self.menu(
            "result",
            "All that is shown, compared and exported belongs to this result",
            lambda index: logic.selectResult(logic.resultNodes()[index]),
        )
        self.layout.addRow(self.results)
        self.caution = self.text("caution", warning=True)

    def refresh(self) -> None:
        logic, presentation, steps = self.logic, self.panel.presentation, self.panel.steps
        nodes, chosen = logic.resultNodes(), logic.state.node("result")
        names = [node.GetName() for node in nodes]
        index = nodes.index(chosen) if chosen in nodes else -1
        if self.changed("results", (names, index)):
            fill(self.results, names, index)
            self.results.setVisible(bool(nodes) and (len(nodes) > 1 or index < 0))
        sources = map(logic.state.text, ("revision", "roster"))
        if self.changed("caution", (bool(presentation), steps.question, *sources)):
            lines = [logic.caution()] if presentation else []
            if presentation and not steps.answers_the_question():
                title = methods()[presentation["model"]].title
                lines.insert(0, f"This result is {title}, and answers another question.")
            say(self.caution, filter(None, lines))
        has_content = not (self.results.isHidden() and self.caution.isHidden())
        self.box.setVisible(has_content and bool(steps.shown and steps.shown.uses_result))
        self.box.setEnabled(not logic.runner.job)
