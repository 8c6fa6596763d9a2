"""The sign that an expression keeps, as far as its form and the call's numbers show."""

from jaxsde.symbolic.graph import Pass, Scalar, is_zero, non_negative
from jaxsde.walk.structure.equation import Facts


class Signs(Pass):
    """1 for an expression that is never negative, -1 if never positive, 0 if both, else None."""

    def __init__(self, facts: Facts) -> None:
        super().__init__()
        self.facts = facts

    def leaf(self, value: Scalar) -> int | None:
        if is_zero(value):
            return 0
        return 1 if self.facts.holds(value >= 0) else -1 if self.facts.holds(value <= 0) else None

    def visit(self, node: Scalar, *signs: int | None) -> int | None:
        if non_negative(node):
            return 1
        known = [sign for sign in signs if sign is not None]
        if len(known) < len(signs):
            return None
        match node.operation:
            case "neg":
                return -known[0]
            case "mul" | "div":
                return known[0] * known[1]
            case "add" | "sub":
                left, right = known[0], known[1] * (1 if node.operation == "add" else -1)
                return left or right if left * right >= 0 else None
        return None
