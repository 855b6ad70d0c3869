# Prints what failed in a step's log: vitest's failed tests and stray errors, each with the first lines of its error and
# its place, and the findings of a chaos run, the compiler or Prettier. For any other log, it prints the last lines.
# `limit` is the most lines that it may print.

function report(line) { found[++count] = "  " substr(line, 1, 240) }

NF { last[++total] = $0 }

# vitest lists the tests that share an error above it, and a long list would push the error out.
/^ FAIL / { if (++sharing <= 3) report(substr($0, 2)); wanted = "error"; next }
sharing && NF { if (sharing > 3) report("and " (sharing - 3) " more tests"); sharing = 0 }
/⎯ (Unhandled Rejection|Uncaught Exception|Unhandled Error|Startup Error) ⎯/ { wanted = "error"; next }
wanted == "error" && NF { report("  " $0); wanted = "place"; rest = 2; next }
wanted == "place" && /^ ❯ / { rest = 0 }
wanted == "place" && NF && rest-- > 0 { report("    " $0); next }
wanted == "place" && /^ ❯ / && !/node_modules|test\/support/ { found[count] = found[count] " (" $NF ")"; wanted = "" }
/^FAILED: |error TS[0-9]+|^\[warn\] / { report($0) }

END {
  if (count == 0) for (n = total > limit ? total - limit + 1 : 1; n <= total; n++) report(last[n])
  shown = count > limit ? limit - 1 : count
  for (n = 1; n <= shown; n++) print found[n]
  if (shown < count) print "  ... and " (count - shown) " more lines"
}
