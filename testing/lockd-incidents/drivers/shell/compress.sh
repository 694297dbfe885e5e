# Usage: compress.sh STAGE COMPRESSOR [FLAG]...
# Feeds a parallel compressor for six seconds, as fast as it reads.
set -e
shift
timeout --foreground 6 seq inf | "$@" >/dev/null
echo '{"waited_seconds": null}'
