"""What moves within seconds at a home: clouds, and appliances that switch. Both are seeded."""

import random


class Clouds:
    """Clear spells and shadows of 20 s to 5 minutes, with edges of 2 to 15 s."""

    def __init__(self, seed: object) -> None:
        self._random = random.Random(f"clouds {seed}")
        self._shade = self._goal = self._rate = self._left = 0.0

    def shade(self, seconds: float) -> float:
        """From 0 for a clear sky to 1 for the darkest cloud, `seconds` after the last call."""
        self._left -= seconds
        if self._left <= 0:
            self._goal = 0 if self._goal else self._random.uniform(0.3, 1)
            self._left = self._random.uniform(20, 300)
            self._rate = abs(self._goal - self._shade) / self._random.uniform(2, 15)
        most = self._rate * seconds
        self._shade += min(max(self._goal - self._shade, -most), most)
        return self._shade


class Appliance:
    """One that runs for 1 to 5 minutes, about twice an hour."""

    def __init__(self, seed: object) -> None:
        self._random = random.Random(f"appliance {seed}")
        self._is_on, self._left = False, self._random.expovariate(1 / 1620)

    def is_on(self, seconds: float) -> bool:
        """Whether it runs, `seconds` after the last call."""
        self._left -= seconds
        if self._left <= 0:
            self._is_on = not self._is_on
            draw = self._random
            self._left = draw.uniform(60, 300) if self._is_on else draw.expovariate(1 / 1620)
        return self._is_on
