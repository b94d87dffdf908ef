/**
 * Excludes the conformance checks with thousands of jobs, for a store that passes them in another
 * configuration.
 */
export const isSmallCheck = ({ name }) => !/thousands|however many|bounded steps/.test(name);
