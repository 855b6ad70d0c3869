const MAX_PROBES_IN_A_ROUND = 32;
/** A real outage fails every probe, so the search ends, and one probe in each cooldown remains. */
const MAX_EXTRA_PROBES = 500;

/**
 * A run of bad messages opens a breaker as an outage does, and only a good message tells the two apart. So each round
 * of probes may try twice as many messages as the last, as long as they are ones that no probe has tried.
 */
export class ProbeSearch {
  private roundSize: number = 1;
  private triedInRound: number = 0;
  private extraProbes: number = 0;

  /** A probe has failed. Gives whether the next one follows at once, instead of after a cooldown. */
  goesOn(wasFirstProbeOfMessage: boolean): boolean {
    const hasRoom = ++this.triedInRound < this.roundSize && this.extraProbes < MAX_EXTRA_PROBES;
    if (hasRoom && wasFirstProbeOfMessage) {
      this.extraProbes++;
      return true;
    }
    this.triedInRound = 0;
    this.roundSize = Math.min(2 * this.roundSize, MAX_PROBES_IN_A_ROUND);
    return false;
  }
}
