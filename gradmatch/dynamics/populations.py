"""Ready-made populations, for the demonstration and for studies."""

from gradmatch.dynamics.delay import DelayModel
from gradmatch.dynamics.rate_forms import HillRate, LinearRate, RickerRate

# Time is in days. Each cycles, like a laboratory culture of blowflies.
POPULATIONS = {
    "ricker": DelayModel(RickerRate(7, 600), LinearRate(0.2), delay=14, process_noise=0.15),
    "crowded": DelayModel(RickerRate(8, 700), LinearRate(0.1, 4e-5), delay=14, process_noise=0.15),
    "plateau": DelayModel(HillRate(1, 1000, 6), LinearRate(0.25), delay=12, process_noise=0.15),
}
