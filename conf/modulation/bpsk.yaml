# The paper's: a bit is the sign of its pulses.
{}
