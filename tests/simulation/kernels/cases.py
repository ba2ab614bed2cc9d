"""Models with known solutions. Each holds many cases, since every model costs a build."""

from functools import cache

import compartml

# Each compartment integrates one input.
TIMED = """
compartment stepped, window, narrow, yearly, seasonal, peak, ramp, tent
compartment bell, spike, edges, stairs, listed, twin, dosed
parameter begin = 5000
parameter length = 0.1
parameter year = 365
parameter u = steps(0, 5000: 1, 5000.1: 0)
parameter dose = 2
parameter first = 100
parameter gap = 365
let since = t - begin
let wave = 2 + sin(t / 50)
stepped' = u
window' = 1 if since > 0 and since <= length else 0
narrow' = 1 if (t - begin)^2 < (length / 2)^2 else 0
yearly' = 1 if mod(t, year) < length else 0
seasonal' = 1 if sin(2 * pi * t / year) > 0 else 0
peak' = 1 if cos(2 * pi * (t - begin) / 20000) > cos(pi * length / 20000) else 0
ramp' = interpolate(since, 0: 0, 0.05: 2, 0.1: 0) + interpolate(t, 7000: 0, 7000.05: 2, 7000.1: 0)
tent' = max(0, 1 - abs(t - 3000) / length)
bell' = exp(-((t - 2000) / 0.02)^2)
spike' = 1 / (1 + ((t - 8000) / 0.01)^2)^2
edges' = (tanh(500 * (t - 1000)) - tanh(500 * (t - 1000.1))) / 2
stairs' = floor(t / 4000)
listed' = steps(0, SCHEDULE)
twin' = min(wave, max(wave, 0)) - wave
dosed' = 0
event at first every gap until 1195 { move dose from outside to dosed }
output doses = incidence(u)
""".replace("SCHEDULE", ", ".join(f"{day}: 1, {day}.1: 0" for day in range(100, 10_000, 330)))

# Decay that halves its pace below a threshold, a tank that is emptied when full, and a brief crest.
TRIGGERED = """
compartment x, tank, emptied, a, b, above, seasons, slide
parameter k = 1
parameter threshold = 0.5
parameter inflow = 2
parameter full = 3
parameter crest = 0.99999
parameter pace = 1
parameter share = 1
parameter pull = 0
parameter echo = 0
control alarm = 0
x' = -k * x if x > threshold else -k * x / 2
tank' = inflow
emptied' = 0
a' = b
b' = -a
above' = 1 if a > crest else 0
seasons' = 1 if full * cos(pace * t) + 0 * x > 0.99 * full else 0
slide' = pull * (-1 if slide > 1 else 1)
initial x = 1, b = 1
event when tank >= full { move share * tank from tank to emptied }
event when x < threshold { alarm = t }
event when echo == 1 and t > 1 { echo = 2 }
event when echo == 2 { echo = 1 }
output raised = alarm
output filled = cumulative(tank)
"""

# With a large `fast`, z follows cos(t) closely; the other compartments can be made to misbehave.
DELICATE = """
compartment z, I, x, w, ward
parameter fast = 1
parameter alpha = 0.5
parameter growth = 0
parameter drain = 0
parameter beds = 2
z' = -fast * (z - cos(t)) - sin(t)
I' = -I^alpha
x' = growth * x^2
w' = log(1 - drain * t)
ward' = -min(beds, ward)
initial z = 1, I = 1, x = 1, ward = 10
"""

# Patches on a line, coupled to their neighbours and through one grand total.
PATCHES = """
dimension patch: 1..70
population people[patch]: S, I
parameter beta = 0.4
parameter mixing = 0.1
parameter gamma[i in patch] = 0.1 + i / 1000
let prevalence = I / people
force lambda[i in patch] = beta * I[i] / people[i] + 0.01 * prevalence
flow infection[i in patch]: S[i] -> I[i] at lambda[i]
flow recovery[i in patch]: I[i] -> S[i] at gamma[i]
flow travel[i in patch, j in patch if abs(i - j) == 1]: people[i] -> people[j] at mixing
initial S[i in patch] = 100, I[1] = 5
output cases = cumulative(infection)
"""


@cache
def model(text):
    return compartml.parse(text)
