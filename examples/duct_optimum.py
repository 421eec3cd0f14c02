"""The best impedance of a lined duct, and its two modes nearby with no further solve."""

import branchpoint as bp

duct = bp.forms.lined_duct(frequency=200, height=1.0)
result = bp.locate(duct, start={"impedance": 567 + 478j})
point = result.exceptional_points[0]

print(result)
print("From the Puiseux series:", point.puiseux(450 + 360j))
print("From a direct solve:    ", bp.modes(duct, {"impedance": 450 + 360j}, count=2).eigenvalues)
