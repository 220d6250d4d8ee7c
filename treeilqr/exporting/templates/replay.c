/* Run the controller on the lines of standard input. Each holds a state, and may go on with all the rows of parameters.
 * For each it prints the input, the status, the iterations, and whether it fell back. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "$prefix.h"

#define MOST_NUMBERS (${PREFIX}_NX + ${PREFIX}_N_NODES * ${PREFIX}_N_PARAMS)

static void refuse(long line, const char *reason) {
  fprintf(stderr, "replay: line %ld %s. It needs a state of %d numbers", line, reason, ${PREFIX}_NX);
  if (${PREFIX}_N_PARAMS) fprintf(stderr, ", or %d with the parameters", MOST_NUMBERS);
  fprintf(stderr, ".\n");
  exit(1);
}

/* Gives the count of numbers, or -1 at the end of the input. Spaces or commas part them. */
static int read_line(long line, ${prefix}_real *numbers) {
  char word[400], *end;
  int count = 0, length = 0, next, is_due = 0;
  do {
    next = getchar();
    if (next != EOF && next != ',' && !isspace(next)) {
      if (length + 1 == (int)sizeof word) refuse(line, "has a word that is no number");
      word[length++] = (char)next;
      continue;
    }
    if (length) {
      if (count == MOST_NUMBERS) refuse(line, "has too many numbers");
      word[length] = 0;
      numbers[count++] = (${prefix}_real)strtod(word, &end);
      if (end != word + length) refuse(line, "has a word that is no number");
      length = is_due = 0;
    }
    if (next == ',' && (is_due++ || !count)) refuse(line, "has an empty field");
  } while (next != EOF && next != '\n');
  return next == EOF && !count ? -1 : count;
}

int main(void) {
  static ${prefix}_workspace workspace;
  static ${prefix}_real numbers[MOST_NUMBERS];
  ${prefix}_real u[${PREFIX}_NU];
  long line = 0;
  int count;
  ${prefix}_init(&workspace);
  while ((count = read_line(++line, numbers)) >= 0) {
    ${prefix}_report report;
    if (!count) continue;
    if (count != ${PREFIX}_NX && !(count > ${PREFIX}_NX && count + 1 > MOST_NUMBERS)) refuse(line, "has the wrong count of numbers");
    report = ${prefix}_step(&workspace, numbers, count > ${PREFIX}_NX ? numbers + ${PREFIX}_NX : NULL, u);
    for (int index = 0; index < ${PREFIX}_NU; index++) printf("%.17g ", (double)u[index]);
    printf("%d %d %d\n", (int)report.status, report.iterations, report.fell_back);
    fflush(stdout);
  }
  return 0;
}
