"""HDE's steps as loops for numba, on one float32 image. `haziness` is the definition.

Each sum is taken in the order that torch takes it, so that scores agree to the last bit or two.
"""

from typing import Any

import numpy as np
from numba import uint64
from numba.extending import register_jitable

from hazegen._core.vector_maths import fma, least, most

Array = np.ndarray

_CHUNK = 512
_SLACK = 16
_jitable = register_jitable(error_model="numpy")


@_jitable
def _grey(red: Any, green: Any, blue: Any) -> Any:
    return fma(blue, 0.114021, fma(green, 0.587043, np.float32(0.298936) * red))


@_jitable
def _mirror(padded: Array, skip: int) -> None:
    """Fill a border of 2. With `skip` 0 the edge pixel repeats."""
    height, width = padded.shape
    for step in range(2):
        for y in range(2, height - 2):
            padded[y, 1 - step] = padded[y, 2 + step + skip]
            padded[y, width - 2 + step] = padded[y, width - 3 - step - skip]
    for step in range(2):
        for x in range(width):
            padded[1 - step, x] = padded[2 + step + skip, x]
            padded[height - 2 + step, x] = padded[height - 3 - step - skip, x]


@_jitable
def _window_minima(padded: Array, y: int, scratch: Array, out: Array) -> None:
    a = padded[y]
    b = padded[y + 1]
    c = padded[y + 2]
    d = padded[y + 3]
    e = padded[y + 4]
    for x in range(len(a)):
        scratch[x] = least(least(least(a[x], b[x]), least(c[x], d[x])), e[x])
    for x in range(len(out)):
        near = least(least(scratch[x], scratch[x + 1]), least(scratch[x + 2], scratch[x + 3]))
        out[x] = least(near, scratch[x + 4])


@_jitable
def _brightest_region(brightness: Array, weight: Array) -> tuple[int, int, int, int]:
    height, width = brightness.shape
    top, left, rows, columns = 0, 0, height, width
    totals = np.empty(width)
    areas = np.empty(width)
    while rows >= max(2, 0.2 * height) and columns >= max(2, 0.2 * width):
        best = -np.inf
        found = (top, left, rows // 2, columns // 2)
        for first, count in ((top, rows // 2), (top + rows // 2, rows - rows // 2)):
            totals[:] = areas[:] = 0
            for y in range(first, first + count):
                values = brightness[y, left:]
                shares = weight[y + 2, left + 2 :]
                for x in range(columns):
                    totals[x] += values[x] * shares[x]
                    areas[x] += shares[x]
            for start, length in ((0, columns // 2), (columns // 2, columns - columns // 2)):
                area = areas[start : start + length].sum()
                if area > 0 and totals[start : start + length].sum() / area > best:
                    best = totals[start : start + length].sum() / area
                    found = (first, left + start, count, length)
        top, left, rows, columns = found
    return top, left, rows, columns


@_jitable
def _airlight(emphasised: Array, weight: Array, padded: Array, plane: Array) -> Any:
    _, height, width = emphasised.shape
    peaks = np.zeros(width, np.float32)
    scratch = np.empty(width + 4, np.float32)
    for y in range(height):
        red = emphasised[0, y]
        green = emphasised[1, y]
        blue = emphasised[2, y]
        row = padded[y + 2, 2:]
        shares = weight[y + 2, 2:]
        for x in range(width):
            row[x] = _grey(red[x], green[x], blue[x])
        for x in range(width):
            peaks[x] = most(peaks[x], most(most(red[x], green[x]), blue[x]) * shares[x])
    _mirror(padded, 0)
    for y in range(height):
        _window_minima(padded, y, scratch, plane[y])
    top, left, rows, columns = _brightest_region(plane, weight)
    nearest = np.float32(np.inf)
    whitest = np.zeros(3, np.float32)
    for x in range(left, left + columns):
        for y in range(top, top + rows):
            one = np.float32(1)
            a = one - emphasised[0, y, x]
            b = one - emphasised[1, y, x]
            c = one - emphasised[2, y, x]
            if weight[y + 2, x + 2] and a * a + b * b + c * c < nearest:
                nearest = a * a + b * b + c * c
                whitest[0] = emphasised[0, y, x]
                whitest[1] = emphasised[1, y, x]
                whitest[2] = emphasised[2, y, x]
    mean = (whitest[0] + whitest[1] + whitest[2]) / np.float32(3)
    return mean + np.float32(0.7) * (peaks.max() - whitest.max())


@_jitable
def _mean_and_scatter(a: Any, b: Any, centre: Any, c: Any, d: Any) -> tuple[Any, Any]:
    a = a - centre
    b = b - centre
    c = c - centre
    d = d - centre
    total = a + b + c + d
    squares = fma(d, d, fma(c, c, fma(b, b, a * a)))
    return fma(total, 0.2, centre), fma(np.float32(-0.2) * total, total, squares)


@_jitable
def _deviations(grey: Array, y: int, means: Array, within: Array, out: Array) -> None:
    a = grey[y]
    b = grey[y + 1]
    c = grey[y + 2]
    d = grey[y + 3]
    e = grey[y + 4]
    for x in range(len(a)):
        means[x], within[x] = _mean_and_scatter(a[x], b[x], c[x], d[x], e[x])
    for x in range(len(out)):
        _, between = _mean_and_scatter(
            means[x], means[x + 1], means[x + 2], means[x + 3], means[x + 4]
        )
        total = (within[x] + within[x + 1]) + (within[x + 2] + within[x + 3]) + within[x + 4]
        out[x] = np.sqrt(most(fma(between, 5, total) / np.float32(24), np.float32(0)))


@_jitable
def _masked_deviations(grey: Array, weight: Array, y: int, out: Array) -> None:
    sums = np.zeros((3, len(out)), np.float32)
    total = sums[0]
    squares = sums[1]
    count = sums[2]
    centre = grey[y + 2, 2:]
    for down in range(5):
        for right in range(5):
            values = grey[y + down, right:]
            shares = weight[y + down, right:]
            for x in range(len(out)):
                difference = (values[x] - centre[x]) * shares[x]
                total[x] += difference
                squares[x] = fma(difference, difference, squares[x])
            for x in range(len(out)):
                count[x] += shares[x]
    for x in range(len(out)):
        size = most(count[x], np.float32(2))
        out[x] = np.sqrt(
            most((squares[x] - total[x] * total[x] / size) / (size - np.float32(1)), np.float32(0))
        )


@_jitable
def _fill_gaps(padded: Array, weight: Array, copy: Array) -> None:
    _mirror(padded, 0)
    for y in range(padded.shape[0]):
        for x in range(padded.shape[1]):
            copy[y, x] = padded[y, x] * weight[y, x]
    for y in range(padded.shape[0] - 4):
        for x in range(padded.shape[1] - 4):
            if not weight[y + 2, x + 2]:
                total = count = np.float32(0)
                for down in range(5):
                    for right in range(5):
                        total += copy[y + down, x + right]
                        count += weight[y + down, x + right]
                padded[y + 2, x + 2] = total / most(count, np.float32(1))


@_jitable
def _hybrid_median(padded: Array, program: Array, out: Array) -> None:
    """Write the hybrid median of `padded` to `out`, by running `program`.

    Rows are taken end to end, so the result has 4 unused values after each.
    """
    flat = padded.reshape(-1)
    result = out.reshape(-1)
    stride = padded.shape[1]
    size = len(flat) - 4 * stride - 4
    pitch = uint64(_CHUNK + 2 * _SLACK)
    registers = np.zeros((int(program[:, 1].max()) + 1) * (_CHUNK + 2 * _SLACK), np.float32)
    for start in range(0, size, _CHUNK):
        count = min(_CHUNK, size - start)
        for row in range(5):
            into = uint64(row) * pitch
            origin = uint64(start + row * stride)
            for i in range(uint64(count + 4)):
                registers[into + i] = flat[origin + i]
        for step in range(len(program)):
            into = program[step, 1] * pitch
            a = program[step, 2] * pitch + program[step, 3]
            b = program[step, 4] * pitch + program[step, 5]
            if program[step, 0]:
                for i in range(uint64(_CHUNK + _SLACK)):
                    registers[into + i] = most(registers[a + i], registers[b + i])
            else:
                for i in range(uint64(_CHUNK + _SLACK)):
                    registers[into + i] = least(registers[a + i], registers[b + i])
        for i in range(uint64(count)):
            result[uint64(start) + i] = registers[into + i]


def transmission(
    rgb: Array, emphasised: Array, has_gaps: bool, program: Array, work: Array, out: Array
) -> None:
    """Write HDE's transmission of one image to `out`, smoothed by the hybrid median.

    `work` is four planes with a border of 2, of which the first is 1 on the valid pixels.
    """
    _, height, width = rgb.shape
    weight = work[0]
    grey = work[1]
    darkest = work[2]
    padded = work[3]
    _mirror(weight, 0)
    airlight = _airlight(emphasised, weight, grey, out)
    for y in range(height):
        red = rgb[0, y]
        green = rgb[1, y]
        blue = rgb[2, y]
        row = grey[y + 2, 2:]
        for x in range(width):
            row[x] = _grey(red[x], green[x], blue[x])
        red = emphasised[0, y]
        green = emphasised[1, y]
        blue = emphasised[2, y]
        row = darkest[y + 2, 2:]
        for x in range(width):
            row[x] = least(least(red[x], green[x]), blue[x])
    _mirror(grey, 0)
    _mirror(darkest, 0)
    lines = np.empty((4, width + 4), np.float32)
    dark = lines[0, :width]
    deviation = lines[1, :width]
    zero = np.float32(0)
    one = np.float32(1)
    for y in range(height):
        _window_minima(darkest, y, lines[2], dark)
        if has_gaps:
            _masked_deviations(grey, weight, y, deviation)
        else:
            _deviations(grey, y, lines[2], lines[3], deviation)
        red = rgb[0, y]
        green = rgb[1, y]
        blue = rgb[2, y]
        row = padded[y + 2, 2:]
        for x in range(width):
            saturation = most(most(red[x], green[x]), blue[x]) - least(
                least(red[x], green[x]), blue[x]
            )
            headroom = airlight - dark[x]
            detail = saturation * deviation[x]
            value = (headroom + detail + np.sqrt(np.abs(detail * (detail - headroom)))) / airlight
            row[x] = least(most(value, zero), one) if airlight > 0 else one
    if has_gaps:
        _fill_gaps(padded, weight, grey)
    _mirror(padded, 1)
    _hybrid_median(padded, program, grey)
    for y in range(height):
        row = out[y]
        median = grey[y]
        for x in range(width):
            row[x] = median[x]


def look_up(image: Array, tables: Array, rgb: Array, emphasised: Array) -> bool:
    """Fill `rgb` and `emphasised` from the last two tables, and tell whether that succeeded.

    Every value must be one of the first table's 256.
    """
    levels = tables[0]
    curved = tables[1]
    lifted = tables[2]
    for start in range(0, len(image), _CHUNK):
        is_exact = True
        for i in range(uint64(start), uint64(min(start + _CHUNK, len(image)))):
            value = least(most(image[i], np.float32(0)), np.float32(1))
            level = np.uint32(value * np.float32(255) + np.float32(0.5))
            is_exact &= levels[level] == image[i]
            rgb[i] = curved[level]
            emphasised[i] = lifted[level]
        if not is_exact:
            return False
    return True


SIGNATURES = {
    transmission: "void(f4[:, :, ::1], f4[:, :, ::1], b1, u8[:, ::1], f4[:, :, ::1], f4[:, ::1])",
    look_up: "b1(f4[::1], f4[:, ::1], f4[::1], f4[::1])",
}
