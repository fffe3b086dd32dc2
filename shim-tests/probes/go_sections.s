# The sections by which a Go program is recognised, so that the tests need no Go compiler.
.section .note.go.buildid, "a", @note
.balign 4
.long 4, 4, 4
.ascii "Go\0\0test"
.section .go.buildinfo, "aw"
.balign 16
.ascii "\377 Go buildinf:\10\2"
.zero 16
.section .note.GNU-stack, "", @progbits
