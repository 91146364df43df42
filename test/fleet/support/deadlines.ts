/** Client options under which a busy machine does not pass for an outage. */
export const PATIENT = { timeout: '10s', connectTimeout: '10s' }

/** For a test that has to sit out a time-out. */
export const BRISK = { timeout: '1500ms', connectTimeout: '1500ms' }
