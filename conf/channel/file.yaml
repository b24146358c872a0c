_target_: thiruwb_torch.load_channel
#: A file, a folder or a glob.
path: ???
taps: null
chip_ns: 2.0
#: For formats that do not state it. `null` means one chip.
sample_period_ns: null
#: What 1 stands for in delays that name no unit: `1e9` for seconds, or the delay spread if they are normalised.
delay_unit_ns: null
#: The first path is the first sample within this of the peak. `null` uses 20 and the record's noise floor, unless most
#: responses start on their first path already.
first_path_db: null
#: Which array or struct of a file with several, a pattern with `*`, or `[real part,imaginary part]`.
variable: null
#: Which columns of a table: names, patterns such as `'cir_*'`, or numbers from 1, such as `[3,'5-28']`.
columns: null
#: Which values of each record are its samples, as `[first,last]`, counting from 1. `null` takes all.
samples: null
#: Whether a folder's arrays are parts of the same responses, such as `delay.npy` and `power.npy`. `null` reads each alone,
#: and warns of such names.
join_files: null
#: In a table with a row for each tap or ray, the columns that tell responses apart. `null` goes by their names.
group_by: null
#: `auto`; responses in `rows` or `columns`; I and Q in turn (`real_imag`) or in `halves`; or column pairs of `rays`.
layout: auto
#: The axis, from 0, that holds I and Q. `null` takes one of length two, or else the last.
iq_axis: null
#: The axis, from 0, along which an array's responses run.
delay_axis: null
#: The axis, from 0, of an array's receive antennas. They stay together, and feed `system.antennas`.
antenna_axis: null
#: The decimal mark: `auto`, `point` or `comma`.
decimal: auto
#: `auto` (from the names), `amplitude`, `power` or `db`.
unit: auto
#: Says that the values are a frequency response, with points this far apart.
frequency_step_mhz: null
#: The part of a frequency sweep to use, as `[low,high]`.
band_ghz: null
#: The sweep's window: `rectangular`, `hann`, `hamming` or `blackman`.
window: rectangular
#: The carrier of real samples, whose envelope is taken. `null` looks for one, and 0 means baseband.
carrier_ghz: null
#: Give each sample a random phase, for files of magnitudes.
random_phase: false
#: Admit more users than there are responses.
allow_repeats: false
seed: 0
