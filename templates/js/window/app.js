// One window for each day's opening hours.

/** @import { Row } from './mullion/index.js' */
import { floor, SettingError, t, windowRule } from './mullion/index.js';

const DAY = 86_400_000;

// What the pipeline file may set.
const settings = {
  opens: t.duration.about('How long after midnight UTC the window starts.'),
  closes: t.duration.about('How long after midnight UTC it ends.'),
};
const input = { time: t.eventTime };

export default class OpeningHours extends windowRule({ settings, input }) {
  constructor() {
    super();
    if (this.settings.closes <= this.settings.opens)
      throw new SettingError('closes', 'it must be later than `opens`');
  }

  // A row may be in any number of windows. One that is in none is not late.
  /** @param {Row<typeof input>} row */
  windows({ time }) {
    const midnight = floor(time, DAY);
    const start = midnight + this.settings.opens;
    const end = midnight + this.settings.closes;
    return start <= time && time < end ? [{ start, end }] : [];
  }
}
