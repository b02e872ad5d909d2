"""`import --inspect`: works out a mapping from a file's data, with the evidence for each line.

`survey` reads the signals and finds their clocks. `channels` lists what could be a command or a
response, `pairs` finds which follows which, and `candidates` rules out what is no command. `body`
checks an attitude against a position.
`response` and `command` write those sections, and `proposal` puts them together.
"""

__all__: list[str] = []
