import { testCluster, testGrain } from 'millrace/testing';
import { expect, onTestFinished } from 'vitest';
import { recordingLogger } from '../support/scratch.ts';

export const coded = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });

export const MINUTE = 60_000;

async function stoppedLater(starting) {
  const started = await starting;
  onTestFinished(() => started.stop());
  return started;
}

const defaults = () => ({ logger: recordingLogger(), now: new Date(0) });

export const openGrain = (type, key, options = {}) => stoppedLater(testGrain(type, key, { ...defaults(), ...options }));
export const openCluster = (options = {}) => stoppedLater(testCluster({ ...defaults(), ...options }));
