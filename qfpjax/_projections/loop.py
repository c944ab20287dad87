"""The paper's iteration, x <- x - relaxation * v."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.control import select
from qfpjax._core.numerics import NO, YES, dot, joined, largest, root, where
from qfpjax._core.tolerances import tolerances
from qfpjax._cuts.search import MOST_PROBES
from qfpjax._loop.stage import RUNNING, Outcome, Run, Stage, begin_run, first_status
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.linear import LinearBlock
from qfpjax._problem.problem import Problem
from qfpjax._projections.methods.base import Method
from qfpjax._projections.methods.cuts import Cuts, memory_of
from qfpjax._projections.methods.extrapolated import Extrapolated
from qfpjax._projections.methods.guessing import Guessing
from qfpjax._projections.state import Memory, ProjectionState, Step
from qfpjax._projections.stopping import ToTheEnd, WhileShrinking
from qfpjax._solution import Status

_DOMAIN_RELAXATION = 1.6  # a domain is open, so a step must go past its edge


class Projections(Stage):
    is_wide = False
    stopping_rule: ClassVar[type[WhileShrinking | ToTheEnd]] = WhileShrinking

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        call, hands_over = problem.call, self.stopping_rule.hands_over
        if call.method is None and call.reading.is_in_doubt and hands_over:
            problem = Problem(call, guessing=True)
        super().__init__(problem, differentiable)
        self.method: Method = (
            call.method if isinstance(call.method, Method) else default_method(problem)
        )
        # Linear-fractional cuts are valid on both sides of a pole, so the fallback can see to that.
        self.domains = [
            b for b in problem.domains if not (hands_over and isinstance(b, LinearBlock))
        ]
        self.slopes = [block.rough_slopes(problem.start) for block in problem.blocks]
        self.searches = not self.method.guesses and any(
            b.searches for b in problem.blocks + self.domains
        )
        near = problem.start if hands_over else None
        self.linear_tests = [
            b.stopping_test(problem.tol, problem.units.limits(b), near)
            for b in problem.linear
            if not b.strict
        ]
        self.allowed = {b: problem.units.aim(b) for b in problem.curved if not b.strict}
        self.rule = self.stopping_rule(problem, self.method, self.searches, differentiable)

    def most_turns(self, max_steps: int) -> int:
        return (self.rule.most_steps(max_steps) + 1) * (MOST_PROBES + 1 if self.searches else 1)

    def numbers_held(self) -> int:
        def gradients(block: Block) -> int:
            if isinstance(block, LinearBlock):
                return 0
            return (8 if self.searches else 2) * block.size

        return super().numbers_held() + self.problem.start.size * sum(
            map(gradients, self.problem.blocks)
        )

    def start(self, outcome: Outcome) -> Run:
        outcome, watch = self.rule.start(outcome)
        x = outcome.x

        def memories(blocks: list[Block]) -> list[Any]:
            return [memory_of(block, x) if self.searches else None for block in blocks]

        memory = Memory(self.method.init(x), memories(self.problem.blocks), memories(self.domains))
        return begin_run(outcome, ProjectionState(memory, outcome.violation, watch))

    def _step(self, run: Run) -> Step:
        problem, x, memory = self.problem, run.x, run.own.memory
        cuts = Cuts(problem, problem.blocks, x, run.steps, memory.searches, self.slopes)
        direction, method = self.method.direction(cuts, memory.method)
        size = jnp.asarray(self.method.step_size(run.steps), x.dtype)
        memory = memory._replace(
            method=select(cuts.pending, memory.method, method), searches=cuts.remembered()
        )
        found = direction, size, cuts.pending, cuts.flat, memory

        curved = {b: cuts.values_of(k) for k, b in enumerate(problem.blocks) if b in self.allowed}
        worst = lax.stop_gradient(largest(joined([*curved.values()]))) if curved else run.own.worst
        solved = YES
        for block, values in curved.items():
            solved &= jnp.all(values <= self.allowed[block])
        for holds in self.linear_tests:
            solved &= holds(x)
        if self.domains:
            fences = Cuts(problem, self.domains, x, run.steps, memory.domain_searches, [])
            inward = fences.projection(fences.most_violated())
            outside = ~jnp.all(fences.values() < 0)
            memory = run.own.memory._replace(domain_searches=fences.remembered())
            relaxation = jnp.asarray(_DOMAIN_RELAXATION, x.dtype)
            found = select(
                outside, (inward, relaxation, fences.pending, ~jnp.any(inward != 0), memory), found
            )
            solved &= ~outside

        direction, size, pending, flat, memory = found
        square = dot(direction, direction)
        moves = (square < np.inf) & ~pending
        target = where(moves, problem.clip(x - size * direction), x)
        length = lax.stop_gradient(root(where(moves, square, 0)))
        hopeless = NO
        if problem.bounded and self.method.fejer and problem.call.fallback:
            corner = where(direction > 0, problem.lower, problem.upper)
            room = dot(direction, where(direction == 0, 0, x - corner))
            hopeless = moves & (room < (1 - tolerances(x).noise) * square)
        flat |= ~(square < np.inf)
        return Step(target, size, length, pending, flat, hopeless, worst, solved, memory)

    def turn(self, run: Run) -> Run:
        step, status, watch = self.rule.judge(run, self._step(run))
        going = status == RUNNING
        steps = run.steps + (going & ~step.pending)
        return Run(
            where(going, step.target, run.x),
            steps,
            status,
            ProjectionState(step.memory, step.worst, watch),
        )

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, x = self.problem, lax.stop_gradient(run.x)
        values = [
            b.values(x) if isinstance(b, LinearBlock) else run.own.worst[None]
            for b in problem.blocks
        ]
        violation, solved = problem.assess(x, values)
        solved &= run.status != Status.INFEASIBLE
        status = first_status(
            (
                solved & (run.status != Status.NON_FINITE),
                Status.STALLED if problem.objective else Status.SUCCESS,
            ),
            ((run.status == Status.SUCCESS) & jnp.isnan(violation), Status.NON_FINITE),
            (run.status == Status.SUCCESS, Status.STALLED),
            default=run.status,
        )
        ended = outcome._replace(
            x=run.x,
            status=status,
            violation=lax.stop_gradient(violation),
            steps=run.steps,
            differentiable=status == Status.SUCCESS,
        )
        return self.rule.finish(run, ended)


class Persistent(Projections):
    stopping_rule = ToTheEnd

    @staticmethod
    def takes(outcome: Outcome) -> Array:
        return outcome.status == int(Status.STALLED)


def default_method(problem: Problem) -> Method:
    convex = all(block.convex for block in problem.blocks + problem.domains)
    return Extrapolated() if convex else Guessing()
