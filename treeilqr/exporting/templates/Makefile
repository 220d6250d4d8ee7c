CFLAGS ?= -std=c99 -O2

replay: replay.c $prefix.c $prefix.h
	$$(CC) $$(CPPFLAGS) $$(CFLAGS) $$(LDFLAGS) -o $$@ replay.c $prefix.c -lm

$prefix.o: $prefix.c $prefix.h
	$$(CC) $$(CPPFLAGS) $$(CFLAGS) -c -o $$@ $$<

clean:
	rm -f replay $prefix.o

.PHONY: clean
