"""`combine`: the product of independent chains."""
