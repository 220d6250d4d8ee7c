"""The cart-pendulum's real-time controller in float32, on an emulated Cortex-M7: its size, and its inputs."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent.parent))

import treeilqr as ti  # noqa: E402
from benchmarks.plants import PLANTS  # noqa: E402

FLAGS = "-std=c99 -O2 -Wall -Wextra -Werror -mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-d16"
MOST_CODE, MOST_RAM, STEPS = 128_000, 64_000, 200

plant = next(iter(PLANTS.values()))()
controller = ti.Controller(ti.Solver(plant.problem(), "numpy:dtype=float32", options=ti.Options(real_time=True)))
x, advance, states, expected = plant.x0.astype(float), plant.advance(), [], []
for step, disturbance in enumerate(plant.disturbances(STEPS, seed=0)):
    states.append(np.float32(x * np.nan if step == 50 else x))
    expected.append([*controller.step(states[-1]), controller.solution.status, controller.fell_back])
    x = advance(x, expected[-1][0]).full().ravel() + disturbance

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)

    def run(command, *more):
        return subprocess.run([*command.split(), *more], cwd=folder, check=True, stdout=subprocess.PIPE, timeout=300)

    ti.export(controller, folder)
    np.array(states).tofile(folder / "states.bin")
    linking = "-nostartfiles --specs=nano.specs -Wl,--gc-sections -Wl,--no-warn-rwx-segments -o board.elf -I. mpc.c"
    run(f"arm-none-eabi-gcc {FLAGS} {linking}", HERE / "board.c", "-T", HERE / "board.ld", "-lm")
    code, data, bss = map(int, run("arm-none-eabi-size board.elf").stdout.splitlines()[1].split()[:3])
    run("qemu-system-arm -M mps2-an500 -display none -monitor none -serial none -semihosting -kernel board.elf")
    *rows, stack = np.fromfile(folder / "inputs.bin", np.float32)

found, expected = np.reshape(rows, (STEPS, -1)), np.array(expected)
error = np.abs(found[:, 0] - expected[:, 0]).max() / np.ptp(plant.bounds)
print(f"code and constants {code + data} bytes; RAM {data + bss + stack:.0f} bytes, of which stack {stack:.0f}")
print(f"over {STEPS} steps, the inputs differ from Python's by at most {error:.1e} of their range")
np.testing.assert_array_equal(found[:, [1, 3]], expected[:, 1:])
assert error < 1e-3
assert code + data <= MOST_CODE
assert data + bss + stack <= MOST_RAM
