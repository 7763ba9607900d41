"""How much of the emulator's joint error a target carries: none, a few weights, or all of it."""
