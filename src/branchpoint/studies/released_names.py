"""What a study's digests call the package's own classes and functions, whatever their names and texts are today.

A digest names a case's files. If one changed, every finished study that depends on it would run again.
"""

# By a class's present name, the one that it had when it was first released.
CLASS_NAMES = {"ReducedModel": "SmallModel", "NodalField": "Patch", "AxialField": "Along", "RowMatrix": "Mat"}

# The built-in models were first released with a digest of their source text, which is kept here in its place.
MODEL_DIGESTS = {
    "lined_duct": "8794950c206d498f7b09e36eb52fd802f65ca262d60d3dc7972bd71b62ce12c5",
    "flow_duct": "ab61fb133eef927645108dc69e4531d9d062587d8d20c2d122cb7276969af05a",
    "circular_duct": "a7306927ebe46b78e81beedad1811b010f7b63bcb8f87897a63677e5c27ce20c",
    "duct_section": "39944aa735452b23edbcd3575843a46e2d6a04d5ed8f160b6d97e1a30bf45cec",
    "bloch_cell": "0aec1fafadd463bde0dbb0e7c8d5965b9d5b76ec1dcafb011dcc1d549dc0b23e",
}
