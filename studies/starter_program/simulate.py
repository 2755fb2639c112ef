"""A stand-in for your simulator. It reads an input deck and prints a log with six digits.

It models a steel cantilever beam with a downward and a sideways load at its tip. The lightest
beam with a stress of at most 200 MPa is 30 mm wide and 60 mm high, and weighs 12.717 kg.
"""

import sys
from pathlib import Path

DENSITY, STIFFNESS = 7.85e-6, 210_000  # kg/mm^3 and MPa

lines = Path(sys.argv[1]).read_text().splitlines()
cards = [line.split() for line in lines if line.strip() and not line.startswith("*")]
deck = {name: float(value) for name, value in cards}
length, width, height = deck["LENGTH"], deck["WIDTH"], deck["HEIGHT"]
down, sideways = deck["LOAD_DOWN"], deck["LOAD_SIDEWAYS"]

mass = DENSITY * length * width * height
stress = 6 * length * (down / height + sideways / width) / (width * height)
sag = 4 * down * length**3 / (STIFFNESS * width * height**3)

print("CANTILEVER BEAM, STATIC ANALYSIS")
print(f"Total mass  = {mass:.6g} kg")
print(f"Peak stress = {stress:.6g} MPa")
print(f"Tip sag     = {sag:.6g} mm")
print("Analysis completed")
