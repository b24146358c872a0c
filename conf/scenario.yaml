# The paper's system.
system:
  users: 5
  frames_per_symbol: 5
  chips_per_frame: 250
  symbols: 200
  guard: true
  max_delay: 0
  code: long
  interferer_db: 10.0
  powers_db: null
  pilots: 0
rake:
  fingers: 25
  select: first
score: first
estimation: known
estimation_rounds: 1
estimation_prior: true
estimation_error_db: null
ebn0_db: null
seed: 0
