"""The arrays that solvers pass around. Each is NumPy's if it is known, and JAX's if traced."""

from jaxtyping import Bool, Float, Int

from jaxflow.arrays import AnyArray

# The variables, a step in them, or a pulse's samples end to end.
Vector = Float[AnyArray, " values"]
Vectors = Float[AnyArray, "*many values"]
Mask = Bool[AnyArray, " values"]
# The least and the greatest of each value.
Box = tuple[Vector, Vector]

Pulse = Float[AnyArray, "controls slots"]
Pulses = Float[AnyArray, "*many controls slots"]

# One number for each row of the constraints, the rows' gradients, and their dot products.
Column = Float[AnyArray, " rows"]
RowMask = Bool[AnyArray, " rows"]
Rows = Float[AnyArray, "rows values"]
Square = Float[AnyArray, "rows rows"]

Count = Int[AnyArray, ""]
Flag = Bool[AnyArray, ""]
