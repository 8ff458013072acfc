"""Part of a sequence as a timeline of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...data.timeline import Timeline


class Stretch(Timeline):
    """Some steps of a longer timeline, which keep their indices and times.

    Beyond its end they repeat its last step.
    """

    whole: Any = None
    first: Any = None
    noise: Any = None  # an encoder's, of these steps alone

    @staticmethod
    def of(whole: Timeline, first: Any, length: int) -> "Stretch":
        return Stretch(whole.model, whole.rows, length, whole.key, whole=whole, first=first)

    @property
    def last(self) -> Any:
        return jnp.minimum(self.first + self.length - 1, self.whole.last)

    def cut(self, tree: Any) -> Any:
        """Its share of arrays that have a row for each step of the whole."""
        steps = jnp.minimum(self.first + np.arange(self.length, dtype=np.int32), self.last)
        return jax.tree.map(lambda rows: jnp.asarray(rows)[steps], tree)

    def _table(self) -> Any:
        index, rows, stacks = self.cut(self.whole._table())
        return index, rows._replace(noise=self.noise), stacks
