"""Print Countdown problems that can be solved, as JSON Lines."""

import json
import random

generator = random.Random(0)
for _ in range(1000):
    a, b, c = generator.sample(range(2, 30), 3)
    target = generator.choice([a + b + c, a * b + c, abs(a + b - c)])
    numbers = generator.sample([a, b, c], 3)
    question = f"Make {target} from {numbers[0]}, {numbers[1]} and {numbers[2]}."
    print(json.dumps({"question": question, "numbers": numbers, "target": target}))
